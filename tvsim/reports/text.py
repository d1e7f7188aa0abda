"""What `tvsim run` and `tvsim design` print."""

import xarray as xr

from tvsim.reports.finding import finding_of
from tvsim.reports.formats import as_text
from tvsim.reports.words import data_of, model_of, number
from tvsim.studies.designs import cells, stored_design


def study_table(study: xr.Dataset) -> str:
    """The finding, and then the paper's table."""
    return "\n\n".join([_heading(study), finding_of(study).in_brief(), as_text(study)])


def design_sheet(study: xr.Dataset) -> str:
    parts = [_heading(study)]
    for cell in cells(study):
        title = f"{cell.regime.item()}: {cell.method.item()}"
        lines = [title, "-" * len(title)]
        if design := stored_design(cell, "design"):
            lines.append(
                f"K was designed by the {design.recipe} recipe ({design.method}), from the reference path."
            )
        if certificate := stored_design(cell, "certificate"):
            measured = cell.mean_error.item()
            ratio = f"; the bound is {number(certificate.bound / measured)} times that" if measured else ""
            lines += [str(certificate), f"The measured mean error is {number(measured)}{ratio}."]
        else:
            lines += [str(design or ""), cell.uncertified.item() or cell.status.item()]
        parts.append("\n".join(filter(None, lines)))
    return "\n\n".join(parts)


def _heading(study: xr.Dataset) -> str:
    return f"{study.attrs['title']}\nData:  {data_of(study)}\nModel: {model_of(study)}"
