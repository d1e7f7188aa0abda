"""Finding the multipliers and the X with the least bound. Whatever is found goes through `Proof`'s check."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from tvsim.errors import CertificateError
from tvsim.mean_square.closing import too_large
from tvsim.mean_square.links import Chain, chains_of
from tvsim.mean_square.proof import Lure, Part, Proof

#: The program is scaled already, and Clarabel's own scaling doubles its iterations.
_FAST = {"equilibrate_enable": False, "iterative_refinement_enable": False, "tol_gap_rel": 1e-6}
#: The margin by which the inequalities are to hold, and the solver's settings, until a proof survives the check.
_ATTEMPTS: tuple[tuple[float, dict[str, Any]], ...] = ((1e-7, _FAST), (1e-6, {}), (3e-5, {}), (1e-3, {}))
_EXACT_MARGINS = (1e-13, 1e-10, 1e-7)
#: An inequality of side m costs about m⁶. This admits one of side 100, which takes about a minute.
_MOST_WORK = 1.2e12
_LARGEST_CHECK = 4000

Term = tuple[float, np.ndarray, np.ndarray]


def prove(system: Lure, stages: list[int]) -> Proof | None:
    """The best proof, or None. The system must be stable with v = 0. `stages` labels each call with its block."""
    system = _balanced(system)
    if system.step.shape[2] > _LARGEST_CHECK:
        raise too_large(f"its matrix inequality has {system.step.shape[2]:,} rows")
    for proof in _solved(system, stages) if stages or system.any_direction else _exact(system):
        with contextlib.suppress(CertificateError):
            proof.mean_squares()
            return proof
    return None


def _solved(system: Lure, stages: list[int]) -> Iterator[Proof]:
    for margin, settings in _ATTEMPTS:
        program = _Program(system, stages, margin)
        status, values = program.solve(settings)
        if status == "infeasible":
            return
        if values is not None:
            first, second = (values[np.array(places)] for places in program.storages)
            yield Proof(system, np.maximum(values[program.multipliers], 0), (first, second))


def _exact(system: Lure) -> Iterator[Proof]:
    """With no calls, the inequality is a Lyapunov equation."""
    for margin in _EXACT_MARGINS:
        first, second = (_gramian(part, margin) for part in system.parts())
        yield Proof(system, np.zeros(0), (first, second))


def _gramian(part: Part, margin: float = 0.0) -> np.ndarray:
    """The energy that each state leaves in the error and in an average probe, with v = 0; by doubling."""
    power, error, probes = (rows[..., : part.states] for rows in part)
    total = error.mT @ error + probes.mT @ probes * (error.shape[1] / max(probes.shape[1], 1))
    total = total + margin * np.eye(part.states)
    for _ in range(64):
        if abs(power).max(initial=0) < 1e-12:
            break
        total, power = total + power.mT @ total @ power, power @ power
    return (total + total.mT) / 2


def _balanced(system: Lure) -> Lure:
    """The same system with each state in units of its effect, since the solver's tolerances are absolute."""
    effect = _gramian(Part(*system[:3])).diagonal(0, 1, 2)
    units = np.sqrt(np.maximum(effect, 1e-12 * effect.max(0)) + (effect.max(0) <= 0))
    columns = np.pad(units, ((0, 0), (0, system.step.shape[2] - units.shape[1])), constant_values=1)[:, None]
    step, error, probes = (rows / columns for rows in system[:3])
    return system._replace(step=units[..., None] * step, error=error, probes=probes)


class _Program:
    """One vector of variables, and inequalities `constant + Σ sign·rowsᵀ·V·rows ⪯ 0` with symmetric V."""

    def __init__(self, system: Lure, stages: list[int], margin: float) -> None:
        self.count, self.margin = len(stages), margin
        self.multipliers, self.objective = np.arange(len(stages)), []
        self.inequalities: list[tuple[np.ndarray, list[Term]]] = []

        # Give the inputs a size that makes the bound about one.
        whole = Part(*system[:3])
        driven, seen = whole.step[..., whole.inputs], whole.error[..., whole.inputs]
        spread = np.square(whole.probes[..., whole.inputs]).sum() / max(len(stages), 1)
        energy = np.einsum("mii", driven.mT @ _gramian(whole) @ driven).sum() + np.square(seen).sum() + spread
        columns = np.ones(system.step.shape[2])
        columns[whole.inputs] = 1 / np.sqrt(energy or 1)
        step, error, probes = (rows * columns for rows in whole)
        scaled = system._replace(step=step, error=error, probes=probes)

        shared = self._symmetric(1) if system.any_direction else None
        parts, masks = scaled.parts(), scaled.columns()
        self.storages: list[list[np.ndarray]] = [[], []]
        for mode, (step, error, probes) in enumerate(zip(*scaled[:3], strict=True)):
            chains = chains_of(np.vstack([step, error]), probes, stages)
            forms = [self._chain(chain) for chain in chains]
            for white, part, mask, storages in zip((True, False), parts, masks, self.storages, strict=True):
                sums = [(V, np.vstack([c.a, c.r])[:, mask]) for V, c in zip(forms, chains, strict=True)]
                r = np.vstack([probes[:0], *(chain.r for chain in chains)])[:, mask]
                storages.append(self._core(Part(*(rows[[mode]] for rows in part)), r, sums, white, shared))
        if shared is not None:
            self.objective.append(shared[0])

    def _symmetric(self, side: int) -> np.ndarray:
        """The places of a new symmetric matrix's entries among the variables."""
        places, upper = np.zeros((side, side), int), np.triu_indices(side)
        places[upper] = places.T[upper] = self.count + np.arange(len(upper[0]))
        self.count += len(upper[0])
        return places

    def _chain(self, chain: Chain) -> np.ndarray:
        """Require that V(a, r) + Σλ(‖p‖² − ‖v‖²) ≤ 0 over the chain, and return V."""
        V = self._symmetric(0)
        for link in chain.links:
            before, V = V, self._symmetric(len(link.after))
            weights = np.diag(link.calls + 1) - 1
            terms = [(1.0, V, link.after), (-1.0, before, link.before)]
            terms += [(1.0, weights, link.probes), (-1.0, weights, link.v)]
            self.inequalities.append((self.margin * link.v.T @ link.v, terms))
        return V

    def _core(self, part: Part, r: np.ndarray, sums: list[Any], white: bool, shared: Any) -> np.ndarray:
        """Require q ≤ wᵀWw or zᵀΓz in one mode, with each chain's terms summed up; and return X."""
        identity, X = np.eye(part.step.shape[2]), self._symmetric(part.states)
        states, inputs, error = identity[: part.states], identity[part.inputs], part.error[0]
        if white or shared is None:
            weight = self._symmetric(len(inputs))
            self.objective.append(weight.diagonal())
        else:
            weight = np.diag(np.full(len(inputs), shared.item() + 1)) - 1
        constant = error.T @ error + self.margin * states.T @ states
        terms = [(1.0, X, part.step[0]), (-1.0, X, states), (-1.0, weight, inputs)]
        terms += [(-1.0, V, rows) for V, rows in sums]
        # White noise has no cross term with the state, so each meets v on its own.
        for own in [states, inputs] if white and len(inputs) else [np.vstack([states, inputs])]:
            basis = np.vstack([own, r]).T
            if basis.size:
                reduced = [(sign, V, rows @ basis) for sign, V, rows in terms]
                self.inequalities.append((basis.T @ constant @ basis, reduced))
        return X

    def solve(self, settings: dict[str, Any]) -> tuple[str, np.ndarray | None]:
        by_side = defaultdict(list)
        for inequality in self.inequalities:
            by_side[len(inequality[0])].append(inequality)
        if sum(len(group) * max(side, 20) ** 6 for side, group in by_side.items()) > _MOST_WORK:
            raise too_large(
                f"it has {len(self.inequalities):,} matrix inequalities, of up to {max(by_side)} rows"
            )
        import cvxpy

        cp: Any = cvxpy
        unknown = cp.Variable(self.count)
        constraints = []
        for side, group in by_side.items():
            matrix = sparse.vstack([self._coefficients(side, terms) for _, terms in group], format="csr")
            entries = matrix @ unknown + np.ravel([constant for constant, _ in group])
            constraints.append(cp.reshape(entries, (len(group), side, side), order="C") << 0)
        if len(self.multipliers):
            constraints.append(unknown[: len(self.multipliers)] >= 0)
        cost = np.bincount(np.concatenate([np.zeros(0, int), *self.objective]), minlength=self.count)
        problem = cp.Problem(cp.Minimize(cost @ unknown), constraints)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an inaccurate solution is caught by the check in NumPy
                problem.solve(
                    solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, accept_unknown=True, **settings
                )
        except cp.SolverError:
            return "failed", None
        return problem.status, unknown.value

    def _coefficients(self, side: int, terms: list[Term]) -> sparse.csr_array:
        """The matrix from the variables to an inequality's entries. A place of −1 is an entry that is zero."""
        values, places = [], []
        for sign, V, rows in terms:
            left, right = np.nonzero(V >= 0)
            values.append(sign * (rows[left, :, None] * rows[right, None]).reshape(len(left), side**2))
            places.append(V[left, right])
        table = np.concatenate(values)
        term, entry = np.nonzero(abs(table) > 1e-15)
        return sparse.csr_array(
            (table[term, entry], (entry, np.concatenate(places)[term])), (side**2, self.count)
        )
