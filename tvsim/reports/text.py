"""What `tvsim run` and `tvsim design` print."""

import math

import xarray as xr

from tvsim.reports.bounds import KINDS, PAPER, Checker
from tvsim.reports.finding import finding_of
from tvsim.reports.formats import as_text
from tvsim.reports.words import data_of, model_of
from tvsim.studies.designs import cells, stored_design
from tvsim.studies.exceeded import exceeded_bounds


def study_table(study: xr.Dataset) -> str:
    """The finding, and then the paper's table."""
    return "\n\n".join([_heading(study), finding_of(study).in_brief(), as_text(study)])


def design_sheet(study: xr.Dataset) -> str:
    parts, checker = [_heading(study)], Checker(math.inf)
    for cell in cells(study):
        title = f"{cell.regime.item()}: {cell.method.item()}"
        lines = [title, "-" * len(title)]
        if design := stored_design(cell, "design"):
            lines.append(
                f"K was designed by the {design.recipe} recipe ({design.method}), from the reference path."
            )
        for kind in (kind for kind in KINDS if f"{kind.prefix}bound" in cell):
            measured, _, ratio, proof, fault, reason = checker.check(cell, kind)
            if proof:
                times = f"; the bound is {ratio} times that" if ratio else ""
                lines += [str(proof), f"The measured {kind.error} is {measured}{times}."]
            elif kind is PAPER:
                lines += [str(design or ""), fault or reason or cell.status.item()]
            elif fault or reason:
                lines.append(f"No bound on the {kind.error}, which measures {measured}: {fault or reason}")
        parts.append("\n".join(filter(None, lines)))
    return "\n\n".join(parts + exceeded_bounds(study))


def _heading(study: xr.Dataset) -> str:
    return f"{study.attrs['title']}\nData:  {data_of(study)}\nModel: {model_of(study)}"
