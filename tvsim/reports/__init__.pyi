from .diagram.drawing import plot_diagram as plot_diagram
from .formats import format_table as format_table, write_table as write_table
from .page.report import write_report as write_report
from .plots import (
    plot_bound_vs_chi as plot_bound_vs_chi,
    plot_bound_vs_rho as plot_bound_vs_rho,
    plot_comparison as plot_comparison,
    plot_decisions as plot_decisions,
    plot_error as plot_error,
    plot_frequency_response as plot_frequency_response,
    plot_gain as plot_gain,
    plot_poles as plot_poles,
    plot_prices as plot_prices,
    plot_response as plot_response,
    plot_schedule as plot_schedule,
    plot_slack as plot_slack,
)
