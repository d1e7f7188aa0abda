"""Results for people: plots, tables and pages."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvsim.reports.diagram.drawing import plot_diagram
    from tvsim.reports.page.report import write_report
    from tvsim.reports.plots import (
        plot_bound_vs_chi,
        plot_bound_vs_rho,
        plot_comparison,
        plot_decisions,
        plot_error,
        plot_frequency_response,
        plot_gain,
        plot_poles,
        plot_schedule,
    )
    from tvsim.reports.tables import format_table, write_table

__all__ = [
    "format_table",
    "plot_bound_vs_chi",
    "plot_bound_vs_rho",
    "plot_comparison",
    "plot_decisions",
    "plot_diagram",
    "plot_error",
    "plot_frequency_response",
    "plot_gain",
    "plot_poles",
    "plot_schedule",
    "write_report",
    "write_table",
]

_MODULES = {
    "format_table": "tables",
    "plot_diagram": "diagram.drawing",
    "write_report": "page.report",
    "write_table": "tables",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that printing a table needs no plotting library.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'plots')}"), name)
