"""The runs of a study whose error is above its certified bound. Both figures stay in the study."""

import xarray as xr

_BOUNDS = {"rms_bound": ("rms_error", "root-mean-square error"), "bound": ("mean_error", "mean error")}
_MOST_LISTED = 10


def exceeded_bounds(study: xr.Dataset) -> list[str]:
    """A warning for each such run, or for the first few."""
    found = []
    for bound, (measured, words) in _BOUNDS.items():
        if bound in study:
            cells = study[[bound, measured]].to_dataframe().reset_index()
            found += [
                f"Warning: the {words} of {cell['method']} in {cell['regime']} (seed {cell['seed']}) is "
                f"{cell[measured]:.5g}, which exceeds its bound of {cell[bound]:.5g}. The bound is on the long run. "
                "Raise burn_in to rule out the start; if the error stays above it, do not trust this certificate."
                for cell in cells[cells[measured] > cells[bound] * (1 + 1e-9)].to_dict("records")
            ]
    more = len(found) - _MOST_LISTED
    return found[:_MOST_LISTED] + ([f"Warning: {more:,} more runs exceed their bounds."] if more > 0 else [])
