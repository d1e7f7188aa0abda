"""Which entries of a linear recursion can move which."""

from typing import Any

import numpy as np


def reached(links: Any, sources: np.ndarray) -> np.ndarray:
    """What the sources lead to, themselves included. Entry (i, j) of `links`, dense or sparse, leads from j to i."""
    pattern = (links != 0).astype(float)
    while ((grown := sources | (pattern @ sources > 0)) != sources).any():
        sources = grown
    return sources
