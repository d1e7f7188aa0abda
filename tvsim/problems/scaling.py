"""The units that a problem itself gives to the entries of x, and the metric of its Hessian.

Rescale an entry or a row, and these units follow. So what is compared in them does not depend on the user's.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tvsim.compiler.arrays import compact
from tvsim.compiler.parametric import Parametric
from tvsim.problems.active_set import Metric
from tvsim.problems.constraints.groups import Groups
from tvsim.problems.cost import Cost
from tvsim.problems.sample import Sample

# On a unit diagonal: a Hessian is flat where it curves less than FLAT, and is then given so much DAMPING.
FLAT, DAMPING = 1e-11, 1e-6


def natural_scale(squares: np.ndarray, rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A unit for each entry, and the labels of the sets of entries that rows connect.

    The unit is 1/√squares. Where that is zero, it makes the entry's terms as large as those beside it in the rows.
    A set with no unit at all starts from 1 for its first entry.
    """
    n, terms = len(squares), rows.power(2)
    links = sparse.block_array([[None, terms.T], [terms, None]]) if terms.nnz else sparse.eye_array(n)
    _, firsts, labels = np.unique(
        connected_components(links, directed=False)[1][:n], return_index=True, return_inverse=True
    )
    squares = squares.astype(float)
    squares[firsts[np.bincount(labels, squares) == 0]] = 1.0
    for _ in range(n):
        if squares.all():
            break
        squares = np.where(squares > 0, squares, terms.T @ _inverse(terms @ _inverse(squares)))
    return np.where(squares > 0, squares, 1.0) ** -0.5, labels


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, np.zeros(values.shape), where=values > 0)


class Scaling(Parametric):
    """What Newton's steps need to know of the Hessian beforehand.

    Attributes
    ----------
    scale : ndarray
        The unit of each entry, in which the Hessian has a unit diagonal.
    is_full : bool
        Whether the metric of a step is more than a diagonal.
    is_flat : bool
        Whether the Hessian may be singular. Then a step adds `damping` to it, and is repeated until x rests.
    linear : ndarray of bool
        The entries that no row connects to any curvature. `connected` has the sets that rows connect.
    metric : Metric or None
        That of the Hessian with its damping, if it is the same for all samples.
    """

    def __init__(self, cost: Cost, probe: Sample, rows: sparse.csr_array, equalities: np.ndarray) -> None:
        n, form, constant = cost.n, cost.form, cost.constant_hessian
        self.metric: Any = None
        if constant is not None:
            self.metric = _definite(constant)
            self.is_flat = self.metric is None
        else:
            lower = cost.bounds.lower
            may_be_flat = bool(form.is_quadratic or equalities.any())
            self.is_flat = may_be_flat and (np.ndim(lower) < 2 or _definite(compact(lower)) is None)
        hessian, ones = constant, np.ones(n)
        if constant is None:  # any one Hessian shows the units, which only rows and damping need
            with np.errstate(all="ignore"):
                whole = (rows.nnz or self.is_flat) and not form.has_diagonal_hessian
                hessian = cost.hessian(ones, probe) if whole else cost.hessian_product(ones, probe, ones)
        diagonal = abs(np.nan_to_num(hessian if hessian.ndim < 2 else hessian.diagonal(), posinf=0, neginf=0))
        self.scale, labels = natural_scale(diagonal, rows)
        self.linear = self.is_flat & (np.bincount(labels, diagonal) == 0)[labels]
        self.is_full = not form.has_diagonal_hessian if constant is None else constant.ndim == 2
        #: Whether a Hessian was seen to be singular, where `is_flat` may only mean that none was proved definite.
        self.is_singular = self.is_flat and _definite(hessian) is None
        if not self.is_flat:
            return
        self.connected, self.damping = Groups.of(labels), DAMPING / self.scale**2
        if constant is not None:
            held = rows[np.flatnonzero(equalities)]
            self.damping, metric = _damped(constant, self.damping, held, self.scale)
            self.is_full |= self.damping.ndim == 2
            self.metric = None if self.linear.any() else metric


def summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of two matrices, either of which may be given by its diagonal."""
    if first.ndim == second.ndim:
        return first + second
    diagonal, full = (first, second) if first.ndim < 2 else (second, first)
    return full + diagonal * np.eye(len(full))


def _definite(hessian: np.ndarray) -> Metric | None:
    """The Hessian's metric, unless it is flat. The squares of the factor add up to those of the inverse eigenvalues."""
    with np.errstate(all="ignore"):
        metric = Metric.of(hessian)
    if not ((metric.step > 0) & (metric.step < np.inf)).all():
        return None
    is_definite = metric.factor is None or (metric.factor**2).sum() < 1 / FLAT
    return metric._replace(stamp=-1.0) if is_definite else None


def _damped(
    hessian: np.ndarray, damping: np.ndarray, equalities: sparse.csr_array, scale: np.ndarray
) -> tuple[np.ndarray, Metric | None]:
    """The damping, and the metric with it. A Hessian that is convex only along the equalities is stiffened across."""
    if (metric := _definite(summed(hessian, damping))) or not equalities.nnz:
        return damping, metric
    weights = sparse.diags_array(_inverse(equalities.power(2) @ scale**2))
    across = (equalities.T @ weights @ equalities).toarray()
    for stiffness in np.logspace(1, 7, 4):
        if metric := _definite(summed(hessian, stiffened := summed(damping, stiffness * across))):
            break
    return stiffened, metric
