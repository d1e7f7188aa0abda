"""Designing a gain, and certifying one that the user brings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tvsim.compiler.waiting import waiting
from tvsim.design import reduction, sdp
from tvsim.design.certificate import GainDesign, design_of
from tvsim.design.check import repair
from tvsim.design.loop import LoopModel, Multipliers, error_bound, make_loop
from tvsim.design.matrices import Array, as_matrices
from tvsim.design.recipes import RECIPES
from tvsim.design.schedule import MOST_CELLS, Schedule, as_schedule
from tvsim.errors import CertificateError, InputError
from tvsim.errors.checks import as_choice, as_count, as_moderate, as_nonnegative, as_within

_SMALL_REPAIR = 1e-4
_MOST_GRID_POINTS = 200


@waiting("designing the gain")
def design_static_gain(
    Q: Any,
    R: Any,
    recipe: str = "given",
    *,
    zeta_p: float,
    zeta_c: float,
    drift: float,
    method: str = "reduced",
    estimated: Iterable[str] = (),
) -> GainDesign:
    """The constant gain with the least bound on the tracking error (Theorem 2).

    The bound is (ρΔ + γ₂)/(1 − ρ), where ρ is the loop's contraction and γ₂ its gain from the noise.

    Parameters
    ----------
    Q, R : float or array
        The shapes of the prediction's and the correction's noise, in units of x: not covariances.
        A number means that times I, and a vector a diagonal.
    recipe : {"given", "worst_case", "residual", "data"}
        Where Q and R came from, which decides what the bound means. ``*shapes`` passes it on.
    zeta_p, zeta_c : float
        How far the prediction and the correction contract; see `contraction_factors`.
    drift : float
        Δ, a bound on the optimizer's movement in one sample.
    method : {"reduced", "sdp"}
        The exact reduction, or the semidefinite program. They give the same bound.
    estimated : iterable of str
        The names of inputs that were estimated, to be listed among the assumptions.

    Returns
    -------
    GainDesign
        K is a float if Q and R are, and otherwise a matrix.

    Examples
    --------
    >>> design = design_static_gain(67, 50, zeta_p=0.3, zeta_c=0.3, drift=20)
    >>> round(design.K, 2), round(design.bound, 2)
    (0.83, 72.71)
    """
    labels = _labels(method, ("reduced", "sdp"), recipe, estimated)
    loop = make_loop({"Q": Q, "Q1": 0, "R": R, "R1": 0}, zeta_p, zeta_c, drift)
    if method == "reduced":
        schedule, proof = reduction.best_gain(loop)
        return _design(loop, schedule, [proof], scheduled=False, **labels)
    solution = sdp.solve_static(loop)
    solution = solution._replace(schedule=Schedule.table(solution.schedule([0.0])))
    return _from_solver(loop, solution, scheduled=False, **labels)


@waiting("designing the gain")
def design_lpv_gain(
    Q0: Any,
    Q1: Any,
    R: Any,
    recipe: str = "given",
    *,
    zeta_p: float,
    zeta_c: float,
    drift: float,
    nu: float = 1.0,
    method: str = "msos",
    R1: Any = None,
    grid: Any = 4,
    cells: int = 8,
    estimated: Iterable[str] = (),
) -> GainDesign:
    """A gain K(θ) for noise shapes Q0 + θ·Q1 and R + θ·R1, with θ in [0, 1] (Theorems 3 and 4).

    Parameters
    ----------
    Q0, Q1, R, R1 : float or array
        The noise shapes, as in `design_static_gain`. R1 is zero by default.
    recipe, zeta_p, zeta_c, drift, estimated
        As in `design_static_gain`.
    nu : float
        The most that θ changes in one sample. It shapes the program; the bound holds for any sequence.
    method : {"msos", "lifted", "grid", "pointwise"}
        How the inequality is imposed on [0, 1]: exactly by sums of squares, on a triangle around (θ, θ²),
        or at grid points. "pointwise" designs a static gain for each cell of θ, and needs no solver.
        A scenario's `tv_contract_lpv` takes "grid" by default, as the paper's study does.
    grid : int or array
        For "grid": the number of equally spaced points, or the points.
    cells : int
        For "pointwise": the number of equal cells.

    Returns
    -------
    GainDesign
        K is a function of θ. Whatever the method, the bound has been checked on all of [0, 1].

    Examples
    --------
    >>> design = design_lpv_gain(13.4, 53.6, 50, zeta_p=0.3, zeta_c=0.3, drift=20, method="pointwise")
    >>> design.K([0, 1]).round(1)
    array([0.2, 0.8])
    """
    labels = _labels(method, ("msos", "lifted", "grid", "pointwise"), recipe, estimated)
    loop = make_loop({"Q0": Q0, "Q1": Q1, "R": R, "R1": 0 if R1 is None else R1}, zeta_p, zeta_c, drift)
    nu = as_nonnegative(nu, "nu", 1, "It is the largest change of θ in one sample.")
    points, cells = _grid_points(grid), as_count(cells, "cells", 1, MOST_CELLS)
    if method != "pointwise":
        return _from_solver(loop, sdp.solve_lpv(loop, nu, method, points), scheduled=True, **labels)
    schedule = Schedule.table([_cell_gain(loop, cell / cells, (cell + 1) / cells) for cell in range(cells)])
    proofs = [reduction.best_multipliers(loop, schedule, [cell]) for cell in range(cells)]
    return _design(loop, schedule, proofs, scheduled=True, **labels)


@waiting("certifying the gain")
def certify_gain(
    K: Any,
    Q: Any,
    R: Any,
    recipe: str = "given",
    *,
    zeta_p: float,
    zeta_c: float,
    drift: float,
    method: str = "reduced",
    Q1: Any = None,
    R1: Any = None,
    estimated: Iterable[str] = (),
) -> GainDesign:
    """The least bound that Theorem 2 proves for a given gain.

    Parameters
    ----------
    K : float, array, Schedule or GainDesign
        The gain. A schedule gets one set of multipliers for all θ in [0, 1].
    Q, R, recipe, zeta_p, zeta_c, drift, method, estimated
        As in `design_static_gain`.
    Q1, R1 : float or array, optional
        Slopes in θ, if the noise shapes are not constant.

    Returns
    -------
    GainDesign

    Raises
    ------
    CertificateError
        If the loop with this gain cannot be shown to contract.

    Examples
    --------
    Without noise, the bound is the very lag that a ramp leaves.

    >>> round(certify_gain(1, 0, 0, zeta_p=0.5, zeta_c=0.8, drift=1).bound, 3)
    0.667
    """
    labels = _labels(method, ("reduced", "sdp"), recipe, estimated)
    shapes = {"Q": Q, "Q1": 0 if Q1 is None else Q1, "R": R, "R1": 0 if R1 is None else R1}
    loop, schedule, scheduled = _loop_with_gain(K, shapes, zeta_p, zeta_c, drift)
    cells = range(schedule.cells)
    if method == "reduced":
        proof = reduction.best_multipliers(loop, schedule, cells)
        return _design(loop, schedule, [proof], scheduled=scheduled, **labels)
    frontier = reduction.GivenGain(loop, schedule, reduction.sample_points(loop, schedule, cells))
    _require_contraction(loop, frontier.least_rho())
    return _from_solver(loop, sdp.solve_given(loop, schedule, frontier), scheduled=scheduled, **labels)


@waiting("bounding the error")
def bound_for_rho(
    rho: Any, Q: Any, R: Any, *, zeta_p: float, zeta_c: float, drift: float, K: Any = None
) -> Any:
    """Theorem 2's least bound at each ρ, for plots. It is infinite where ρ is not feasible.

    Parameters
    ----------
    rho : float or array
        In [0, 1].
    Q, R, zeta_p, zeta_c, drift
        As in `design_static_gain`.
    K : float, array, Schedule or GainDesign, optional
        The default is the best gain for each ρ. A curved schedule is only sampled here.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> bound_for_rho([0.01, 0.2], 67, 50, zeta_p=0.3, zeta_c=0.3, drift=20).round()
    array([inf, 73.])
    """
    rho, shapes = as_within(rho, "rho", 1), {"Q": Q, "Q1": 0, "R": R, "R1": 0}
    frontier: reduction.Frontier
    if K is None:
        frontier = reduction.BestGain(make_loop(shapes, zeta_p, zeta_c, drift))
    else:
        loop, schedule, _ = _loop_with_gain(K, shapes, zeta_p, zeta_c, drift)
        points = reduction.sample_points(loop, schedule, range(schedule.cells))
        frontier = reduction.GivenGain(loop, schedule, points)
    bounds = np.reshape([frontier.bound_at(float(value)) for value in rho.flat], rho.shape)
    return bounds if rho.ndim else float(bounds)


def _labels(method: str, methods: tuple[str, ...], recipe: str, estimated: Iterable[str]) -> dict[str, Any]:
    return {
        "method": as_choice(method, "method", methods),
        "recipe": as_choice(recipe, "recipe", RECIPES),
        "estimated": (estimated,) if isinstance(estimated, str) else tuple(map(str, estimated)),
    }


def _grid_points(grid: Any) -> Array:
    if np.ndim(grid) == 0:
        return np.linspace(0, 1, as_count(grid, "grid", 2, _MOST_GRID_POINTS))
    points = np.unique(as_within(grid, "grid", 1))
    as_count(len(points), "the number of distinct grid points", 2, _MOST_GRID_POINTS)
    return points


def _loop_with_gain(
    K: Any, shapes: dict[str, Any], zeta_p: float, zeta_c: float, drift: float
) -> tuple[LoopModel, Schedule, bool]:
    """The loop and the gain at one size, and whether the gain is scheduled."""
    if design := design_of(K):
        schedule, scheduled, scalar = design.gain, design.scheduled, design.loop.scalar
    elif isinstance(K, Schedule):
        schedule, scheduled = as_schedule(K), True
        scalar = schedule.Y0.shape[1] == 1
    elif callable(K):
        raise InputError(
            "K is a function, which cannot be checked between the points where it is called. "
            "Give Schedule.table, Schedule.affine or Schedule.rational."
        )
    else:
        if as_moderate(K, "K").ndim == 3:
            raise InputError("K is a stack of matrices. For one gain a cell of θ, give Schedule.table(K).")
        (matrix,), scalar = as_matrices(K=K)
        schedule, scheduled = Schedule.table(matrix[None]), False
    loop = make_loop(shapes, zeta_p, zeta_c, drift, None if scalar else schedule.Y0.shape[1])
    if scalar:
        schedule = as_schedule([part * np.eye(loop.n) for part in schedule])
    return loop, schedule, scheduled


def _cell_gain(loop: LoopModel, low: float, high: float) -> Array:
    """The best gain for shapes that cover both ends of a cell: the larger end itself, if there is one."""

    def cover(first: Array, second: Array) -> Array:
        excess, axes = np.linalg.eigh(first @ first.T - second @ second.T)
        if excess[-1] <= 0:
            return second
        sizes, axes = np.linalg.eigh(second @ second.T + (axes * np.maximum(excess, 0)) @ axes.T)
        return (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T

    Q, R = cover(loop.Q(low), loop.Q(high)), cover(loop.R(low), loop.R(high))
    frontier = reduction.BestGain(replace(loop, Q0=Q, Q1=0 * Q, R0=R, R1=0 * R))
    return frontier.gain(frontier.best())


def _from_solver(loop: LoopModel, solution: sdp.Solution, **labels: Any) -> GainDesign:
    """Widen the solver's multipliers until they hold, or find new ones for its gain if that costs much."""
    cells = range(solution.schedule.cells)
    proof = repair(loop, solution.schedule, solution.proof, cells)
    if error_bound(proof.rho, proof.gamma2, loop.drift) > solution.bound * (1 + _SMALL_REPAIR):
        proof = reduction.best_multipliers(loop, solution.schedule, cells)
    if labels["method"] == "grid" and proof.rho >= 1:
        raise CertificateError(
            "The gain does not contract between the grid points. Add points, or use 'msos'."
        )
    return _design(loop, solution.schedule, [proof], solver_bound=solution.bound, **labels)


def _design(loop: LoopModel, schedule: Schedule, proofs: list[Multipliers], **labels: Any) -> GainDesign:
    _require_contraction(loop, max(proof.rho for proof in proofs))
    return GainDesign(loop, schedule, tuple(proofs), **labels)


def _require_contraction(loop: LoopModel, rho: float) -> None:
    if not rho < 1:
        raise CertificateError(
            f"This gain has no certificate: with zeta_p = {loop.zeta_p:.4g} and zeta_c = {loop.zeta_c:.4g} "
            f"the least provable ρ is {rho:.4g}, and it must be below 1. "
            "Move K towards I, or take more prediction or correction steps."
        )
