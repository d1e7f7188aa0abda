"""The cases in which a loop is linear: one for each curvature of the cost and each set of active limits."""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, null_space, solve_triangular

from tvsim.errors import InputError
from tvsim.feedback.limits import Rows, other_parts, rows_of, sensitivity_in
from tvsim.problems import Problem

#: With more than ten decisions there are fewer, since each takes longer.
MOST_SETS, MOST_CURVATURES = 64, 8
# The units of x and y are unknown, so curvature is looked for at every magnitude.
_MAGNITUDES = 10.0 ** np.arange(-9, 12.1, 0.5)
_WEIGHTS = 10.0 ** np.arange(-6, 6.1, 0.125)
_ZOOMS, _RANDOM_POINTS = 10, 48
# As shares of a unit diagonal: what makes a Hessian definite, and what tells two rows apart.
_RIDGE, _INDEPENDENT = 1e-12, 1e-6


class Case(NamedTuple):
    """Near `sample`, rows·δx = slopes·δd, and the gradient changes by hessian·δx + coupling·δd + memory·δx_last."""

    sample: np.ndarray
    hessian: np.ndarray
    coupling: np.ndarray
    memory: np.ndarray
    rows: np.ndarray
    slopes: np.ndarray
    active: tuple[str, ...] = ()

    @property
    def root(self) -> np.ndarray:
        """R⁻¹ for the Hessian RᵀR: with x = R⁻¹ξ, the Hessian in ξ is the identity."""
        return solve_triangular(cholesky(self.hessian), np.eye(len(self.hessian)))

    def free_directions(self) -> np.ndarray:
        """Columns W with WᵀHW = I. A limit on y leaves its direction free, since the loop steers along it."""
        held = self.rows[~self.slopes.any(axis=1)] @ self.root
        return self.root @ null_space(_unit(held)) if len(held) else self.root

    def projection(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes in v and in d of the nearest point to v on the active rows, measured in ξ = root⁻¹·x."""
        rows = self.rows @ root
        lengths = np.linalg.norm(rows, axis=1)
        back = root @ np.linalg.pinv(rows / lengths[:, None]) / lengths
        return np.eye(len(root)) - back @ self.rows, back @ self.slopes


class Cases(NamedTuple):
    """`covered` says which they are. They are `complete` if the loop has no other."""

    each: list[Case]
    covered: str
    complete: bool


def all_cases(problem: Problem, x: np.ndarray, sample: np.ndarray) -> Cases:
    """Every case, or a seeded sample of them. `x` and `sample` give the data that are not the plant's."""
    rng, most = np.random.default_rng(0), _budget(problem.n)
    curvatures, rows = _curvatures(problem, x, sample, rng)[: max(most // 8, 2)], rows_of(problem, sample)
    rows = _distinct(rows, curvatures[0])
    sets, listed = _active_sets(rows, curvatures[0], most, rng)
    # Each curvature comes with no limit, and each set with the stiffest curvature. The other pairs are drawn.
    pairs = list(product(range(len(curvatures)), range(len(sets))))
    pairs = sorted(rng.permutation(pairs).tolist(), key=lambda pair: (pair[1] > 0, pair[0] > 0))[: 2 * most]
    listed = listed and not rows.sampled and len(pairs) == len(curvatures) * len(sets)
    covered = ["the whole loop, which is linear"] if len(pairs) == 1 and _is_fixed(problem) else []
    if len(sets) > 1:
        covered.append(f"{'all' if listed else 'a sample of'} {len(sets)} sets of active limits")
    if not _is_fixed(problem):
        covered.append(f"a sample of {len(curvatures)} of the cost's curvatures")
    if problem.constraints.depends_on_last:
        covered, listed = [*covered, "limits that follow the last decision as if they stood still"], False
    if len(problem.constraints.varying):
        covered, listed = [*covered, "coefficients that vary at their first values"], False
    each = [_holding(curvatures[curvature], rows, sets[active]) for curvature, active in pairs]
    return Cases(each, " and ".join(covered), listed and _is_fixed(problem))


def cases_at(problem: Problem, x: np.ndarray, sample: np.ndarray) -> Cases:
    """With the limits that are active at this decision and sample, and without, since a limit hides the loop."""
    free, rows = _case_at(problem, x, sample), rows_of(problem, sample)
    slack = rows.limits + rows.slopes @ sample[problem.output] - rows.matrix @ x
    terms = abs(rows.matrix) @ abs(x) + abs(rows.limits) + abs(rows.slopes) @ abs(sample[problem.output])
    sets = [np.flatnonzero(rows.always), np.flatnonzero(rows.always | (abs(slack) <= 1e-6 * terms))]
    independent = dict.fromkeys(_independent(rows, free, wanted) for wanted in sets)
    each = [_holding(free, rows, chosen) for chosen in independent]
    return Cases(each, "the operating point alone, with and without the limits that are active there", False)


def _budget(n: int) -> int:
    return int(np.clip(MOST_SETS * (10 / n) ** 2, 4, MOST_SETS))


def _is_fixed(problem: Problem) -> bool:
    return problem.is_quadratic and problem.affine_in_y and not problem.hessian_depends_on_y


def _holding(case: Case, rows: Rows, chosen: tuple[int, ...]) -> Case:
    held = rows.taken(np.array(chosen, int))
    return case._replace(rows=held.matrix, slopes=held.slopes, active=tuple(held.labels))


def _case_at(problem: Problem, x: np.ndarray, sample: np.ndarray) -> Case:
    hessian = problem.hessian(x, sample, x_last=x)
    coupling = problem.mixed_derivative(x, sample)[:, problem.output]
    if not (np.isfinite(hessian).all() and np.isfinite(coupling).all()):
        raise InputError("the cost has no curvature at the start")
    diagonal = np.diag(hessian)
    hessian = hessian + np.diag(_RIDGE * np.where(diagonal > 0, diagonal, diagonal.max() or 1))
    memory = np.zeros(hessian.shape)
    if problem.smooth.form.depends_on_last:
        nudges = np.diag(np.full(len(x), 2.0**30) if _is_fixed(problem) else 1e-6 * np.where(x, abs(x), 1))
        above, below = (problem.gradient(x, sample, x_last=x + side * nudges) for side in (1, -1))
        memory = (above - below).T / (2 * nudges.diagonal())
    return Case(sample, hessian, coupling, memory, np.zeros((0, problem.n)), np.zeros((0, coupling.shape[1])))


@np.errstate(all="ignore")
def _curvatures(problem: Problem, x: np.ndarray, sample: np.ndarray, rng: np.random.Generator) -> list[Case]:
    """The stiffest first, then the softest, then others. Each entry of x and of y is at its start or at a peak."""
    if _is_fixed(problem):
        return [_case_at(problem, x, sample)]
    n, output, S = problem.n, problem.output, sensitivity_in(problem, sample)
    box = problem.polyhedron.constant_box

    def moved(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The decisions and the samples for these changes of (x, y), one a row."""
        decisions, samples = np.clip(x + steps[:, :n], *box), np.tile(sample, (len(steps), 1))
        samples[:, output] += steps[:, n:] - (decisions - x) @ S.T
        return decisions, samples

    def peak(axis: np.ndarray) -> np.ndarray:
        """The nearest point along a ray at which the gradient changes fastest. Secants miss no narrow peak."""
        places = np.r_[0, _MAGNITUDES]
        for _ in range(_ZOOMS):
            gradients = problem.gradient(*moved(places[:, None] * axis))
            change = abs(np.diff(gradients, axis=0)) - 1e-13 * abs(gradients[1:])  # less its rounding
            rates = np.nan_to_num(change.clip(0).sum(axis=1) / np.diff(places), posinf=0.0)
            first = np.argmax(rates >= 0.999 * rates.max())
            if np.ptp(rates) <= 1e-3 * rates.max():
                break
            places = np.linspace(places[first], places[first + 1], 9)
        return places[first : first + 2].mean() * axis

    axes = np.eye(n + len(S))
    up, down = (np.array([peak(side * axis) for axis in axes]) for side in (1, -1))
    levels = np.array([0 * up[0], up.sum(0), down.sum(0)])
    mixed = np.take_along_axis(levels, rng.integers(3, size=(_RANDOM_POINTS, len(axes))), 0)
    singles = rng.permutation(np.vstack([up, down]))[:_RANDOM_POINTS]
    outputs = levels * (np.arange(len(axes)) >= n)
    points = list(zip(*moved(np.vstack([levels, outputs, singles, mixed, 4 * mixed[:8]])), strict=True))
    for span in other_parts(problem).values():  # such as a weight
        weighted = np.tile(sample, (len(_WEIGHTS), 1))
        weighted[:, span] = _WEIGHTS[:, None]
        points += [(x, each) for each in weighted]
    found: list[Case] = []
    for point in points:
        try:
            case = _case_at(problem, *point)
            stiffest = np.linalg.eigvalsh(case.hessian)[-1]
            _ = case.root
        except (InputError, np.linalg.LinAlgError):  # outside the cost's domain
            continue
        # A declared L rules out the points beyond it.
        is_new = not any(np.allclose(case.hessian, other.hessian, 0.02, 0) for other in found)
        if is_new and stiffest <= 1.001 * (problem.curvature.L or math.inf):
            found.append(case)
    found = found or [_case_at(problem, x, sample)]
    found.sort(key=lambda case: -np.linalg.slogdet(case.hessian)[1])
    others = [found[index] for index in 1 + rng.permutation(max(len(found) - 2, 0))]
    return [found[0], *found[1:][-1:], *others][:MOST_CURVATURES]


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _distinct(rows: Rows, case: Case) -> Rows:
    """One of each group of rows that act alike, such as the two ends of a range. Equalities come first."""
    order = np.argsort(~rows.always, kind="stable")
    directions = _unit(rows.matrix[order] @ case.root)
    signs = np.sign(directions @ np.random.default_rng(0).normal(size=directions.shape[1]))[:, None]
    keys = np.column_stack([(signs * directions).round(9) + 0, rows.slopes[order] != 0])
    return rows.taken(order[np.sort(np.unique(keys, axis=0, return_index=True)[1])])


def _independent(rows: Rows, case: Case, wanted: np.ndarray) -> tuple[int, ...]:
    """Those of the wanted rows that do not depend on the ones before them."""
    kept, basis = [], np.zeros((0, rows.matrix.shape[1]))
    for row, direction in zip(wanted, _unit(rows.matrix[wanted] @ case.root), strict=True):
        rest = direction - basis.T @ (basis @ direction)
        if np.linalg.norm(rest) > _INDEPENDENT:
            kept.append(int(row))
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return tuple(sorted(kept))


def _active_sets(
    rows: Rows, case: Case, most: int, rng: np.random.Generator
) -> tuple[list[tuple[int, ...]], bool]:
    """Sets of independent rows, the smallest first, and whether they are all that there are."""
    always, others = np.flatnonzero(rows.always), np.flatnonzero(~rows.always)
    room = min(rows.matrix.shape[1] - len(_independent(rows, case, always)), len(others))
    listed = sum(math.comb(len(others), size) for size in range(room + 1)) <= most

    def choices() -> Iterator[np.ndarray]:
        if listed:
            for size in range(room + 1):
                yield from (np.array(some, int) for some in combinations(others, size))
            return
        yield others[:0]
        # Limits that are shared, or that follow y, do more harm than bounds.
        is_bound = (np.count_nonzero(rows.matrix[others], axis=1) == 1) & ~rows.slopes[others].any(axis=1)
        yield from others[np.argsort(is_bound + rng.random(len(others)))][: most // 2, None]
        yield from (rng.permutation(others)[: rng.integers(room) + 1] for _ in range(2 * most))

    sets = dict.fromkeys(_independent(rows, case, np.r_[always, some]) for some in choices())
    return list(sets)[:most], listed
