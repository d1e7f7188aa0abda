"""Finding the multipliers and the X with the least bound. Whatever is found goes through `Proof`'s check."""

import contextlib
from collections.abc import Iterator
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from tvsim.errors import CertificateError
from tvsim.mean_square.closing import too_large
from tvsim.mean_square.conditioning import balanced, gramian, merged, unit_inputs
from tvsim.mean_square.links import Chain, chains_of
from tvsim.mean_square.proof import Lure, Proof

#: The program is scaled already, and Clarabel's own scaling doubles its iterations.
_FAST = {"equilibrate_enable": False, "iterative_refinement_enable": False, "tol_gap_rel": 1e-6}
#: The margin by which the inequalities are to hold, and the solver's settings, until a proof survives the check.
_ATTEMPTS: tuple[tuple[float, dict[str, Any]], ...] = ((1e-7, _FAST), (1e-6, {}), (3e-5, {}), (1e-3, {}))
_EXACT_MARGINS = (1e-13, 1e-10, 1e-7)
#: An inequality of side m costs about m⁶. This admits one of about the largest side, which takes a minute.
_MOST_WORK = 1.2e12
LARGEST_SIDE = 103

#: (factor, V, rows) stands for factor·rowsᵀ·V·rows. V holds the places of variables, and −1 for an entry that is zero.
Term = tuple[float, np.ndarray, np.ndarray]


def prove(system: Lure, stages: list[int]) -> Proof | None:
    """The best proof, or None. The system must be stable with v = 0. `stages` labels each call with its block."""
    needs_solver = bool(stages or system.paired) or system.any_direction or system.is_range
    for proof in _solved(balanced(merged(system)), stages) if needs_solver else _exact(balanced(system)):
        with contextlib.suppress(CertificateError):
            proof.supplies()
            return proof
    return None


def _solved(system: Lure, stages: list[int]) -> Iterator[Proof]:
    for margin, settings in _ATTEMPTS:
        program = _Program(unit_inputs(system), stages, margin)
        is_infeasible, values = program.solve(settings)
        if is_infeasible:
            return
        first, second = (values[places] for places in program.storages)
        multipliers, noise, products = (np.maximum(values[places], 0) for places in program.weights)
        multipliers = np.maximum(multipliers, system.shortfall() @ products + 1e-12 * products.sum())
        yield Proof(system, multipliers, (first, second), np.maximum(noise, multipliers), products)


def _exact(system: Lure) -> Iterator[Proof]:
    """With no calls, the inequality is a Lyapunov equation."""
    for margin in _EXACT_MARGINS:
        first, second = (gramian(part, margin) for part in system.parts())
        yield Proof(system, np.zeros(0), (first, second), np.zeros(0), np.zeros(0))


class _Program:
    """One vector of variables, and inequalities `constant + Σ terms ⪯ 0`. The letters are those of `proof`."""

    def __init__(self, system: Lure, stages: list[int], margin: float) -> None:
        self.count, self.margin, self.stages = 0, margin, np.array(stages, int)
        self.inequalities: list[tuple[np.ndarray, list[Term]]] = []
        self.noisy = system.noisy_calls() & bool(system.noises)
        self.multipliers, self.products = self._new(len(stages)), self._new(len(system.paired))
        self.noise_multipliers, own = self.multipliers.copy(), self.noisy & np.array(system.static, bool)
        self.noise_multipliers[own] = self._new(own.sum())
        self.weights = self.multipliers, self.noise_multipliers, self.products
        for place in (*self.multipliers, *self.products):
            self._at_most([], [place])
        for least, place in zip(self.multipliers[own], self.noise_multipliers[own], strict=True):
            self._at_most([least], [place])

        for place, weights in zip(self.multipliers, system.shortfall(), strict=True):
            if weights.any():
                self._at_most(self.products, [place], weights)

        modes, (states, w, z, f, v) = len(system.step), system.groups
        moved = [system.moved_by(np.r_[w, v]), system.moved_by(np.r_[z, f, v])]
        X = [self._storages(len(each), modes, system.is_range) for each in moved]
        # A part with no input has some of the other's states, and a corner of the other's X proves it.
        idle = 1 if not len(z) + len(f) else 0 if not len(w) else None
        if idle is not None:
            corner = np.searchsorted(moved[1 - idle], moved[idle])
            X[idle] = X[1 - idle][:, corner[:, None], corner]
        self.storages, shared, costs = X, self._new(system.any_direction and not system.is_range), []
        for mode in range(modes):
            one, cost = system.with_rows(lambda rows, mode=mode: rows[[mode]]), []  # type: ignore[misc]
            sums = self._sums(one, np.ones(len(stages), bool), np.r_[states, w, z, f], self.multipliers)
            if idle != 0:
                self._require(one, moved[0], X[0][mode], sums, moved[0])
            if len(w):
                W = self._symmetric(len(w))
                on_noise = self._sums(one, self.noisy, w, self.noise_multipliers)
                self._require(one, moved[0], X[0][mode], on_noise, w, (w, W))
                cost += list(W.diagonal())
            if idle != 1:
                bound = shared if len(shared) else self._new(system.any_direction)
                Gamma = _diagonal(bound.repeat(len(z))) if system.any_direction else self._symmetric(len(z))
                self._require(one, moved[1], X[1][mode], sums, np.r_[moved[1], z, f], (z, Gamma))
                cost += [] if len(shared) else list(np.unique(Gamma.diagonal()))
            costs.append(cost)
        self.objective = [*shared, *(place for cost in costs for place in cost)]
        if system.is_range:
            self.objective = list(self._new(1))
            for cost in costs:
                self._at_most(cost, self.objective)

    def _new(self, count: int) -> np.ndarray:
        self.count += count
        return np.arange(self.count - count, self.count)

    def _symmetric(self, side: int) -> np.ndarray:
        places, upper = np.zeros((side, side), int), np.triu_indices(side)
        places[upper] = places.T[upper] = self._new(len(upper[0]))
        return places

    def _storages(self, side: int, modes: int, shared: bool) -> np.ndarray:
        own = [self._symmetric(side) for _ in range(1 if shared else modes)]
        return np.broadcast_to(own, (modes, side, side))

    def _at_most(self, small: Any, large: Any, weights: Any = 1.0) -> None:
        """Require that one weighted sum of variables is at most another."""
        places, factors = [*small, *large], [*np.broadcast_to(weights, len(small)), *[-1.0] * len(large)]
        terms = [
            (factor, np.array([[at]]), np.ones((1, 1))) for factor, at in zip(factors, places, strict=True)
        ]
        self.inequalities.append((np.zeros((1, 1)), terms))

    def _sums(
        self, mode: Lure, calls: np.ndarray, inputs: np.ndarray, multipliers: np.ndarray
    ) -> tuple[list[Term], np.ndarray]:
        """The terms in λ of these calls, where only `inputs` and their own v move; and all that is seen of that v."""
        rows = calls.repeat(mode.probes.shape[1] // (len(calls) or 1))
        columns = np.r_[inputs, mode.groups[-1][rows]]
        outputs = np.vstack([mode.step[0], mode.error[0], mode.factors[0]])[:, columns]
        chains = chains_of(outputs, mode.probes[0][rows][:, columns], list(self.stages[calls]))
        spread = np.eye(mode.step.shape[2])[columns]
        terms = [(-1.0, self._chain(c, multipliers[calls]), np.vstack([c.a, c.r]) @ spread) for c in chains]
        return terms, np.vstack([spread[:0], *(chain.r @ spread for chain in chains)])

    def _chain(self, chain: Chain, multipliers: np.ndarray) -> np.ndarray:
        """Require that V(a, r) + Σλ(‖p‖² − ‖v‖²) ≤ 0 over the chain, and return V."""
        V = self._symmetric(0)
        for link in chain.links:
            before, V = V, self._symmetric(len(link.after))
            weights = _diagonal(multipliers[link.calls])
            terms = [(1.0, V, link.after), (-1.0, before, link.before)]
            terms += [(1.0, weights, link.probes), (-1.0, weights, link.v)]
            self.inequalities.append((self.margin * link.v.T @ link.v, terms))
        return V

    def _require(
        self,
        mode: Lure,
        states: np.ndarray,
        X: np.ndarray,
        sums: tuple[list[Term], np.ndarray],
        columns: np.ndarray,
        supply: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """Require q ≤ 0 on these columns and on v; or, with a `supply` of inputs and their weight, q ≤ wᵀWw or zᵀΓz."""
        identity, error, (a, b) = np.eye(mode.step.shape[2]), mode.error[0], (side[0] for side in mode.sides)
        strict = identity[np.r_[states, mode.groups[3]]]
        weights = _diagonal(self.products.repeat(len(a) // (len(self.products) or 1)))
        crossed = np.block([[np.full_like(weights, -1), weights], [weights, np.full_like(weights, -1)]])
        terms = [(1.0, X, mode.step[0, states]), (-1.0, X, identity[states])]
        terms += [(0.5, crossed, np.vstack([a, b])), *sums[0]]
        if supply is not None:
            terms.append((-1.0, supply[1], identity[supply[0]]))
        basis = np.vstack([identity[columns], sums[1]]).T
        if basis.size:
            constant = basis.T @ (error.T @ error + self.margin * strict.T @ strict) @ basis
            self.inequalities.append((constant, [(factor, V, rows @ basis) for factor, V, rows in terms]))

    def solve(self, options: dict[str, Any]) -> tuple[bool, np.ndarray]:
        """Whether the program is shown to be infeasible, and the solver's last point.

        It is in conic form already, and cvxpy would take several times as long to pass it on as Clarabel to solve it.
        """
        sides = [len(constant) for constant, _ in self.inequalities]
        if sum(max(side, 20) ** 6 for side in sides if side > 1) > _MOST_WORK:
            raise too_large(f"it has {len(sides):,} matrix inequalities, of up to {max(sides)} rows")
        cones = [
            clarabel.PSDTriangleConeT(side) if side > 1 else clarabel.NonnegativeConeT(1) for side in sides
        ]
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, **options}.items():
            setattr(settings, name, value)
        cost = np.bincount(np.array(self.objective, int), minlength=self.count).astype(float)
        no_square = sparse.csc_matrix((self.count, self.count))
        solution = clarabel.DefaultSolver(no_square, cost, *self._conic_form(), cones, settings).solve()
        return solution.status == clarabel.SolverStatus.PrimalInfeasible, np.array(solution.x)

    def _conic_form(self) -> tuple[sparse.csc_matrix, np.ndarray]:
        """A and b such that b − Ax holds each negated inequality's triangle, with √2 off the diagonal."""
        found, constants, start = [], [], 0
        for constant, terms in self.inequalities:
            i, j = np.nonzero(np.tri(len(constant)))
            weights = np.where(i == j, 1, np.sqrt(2))
            constants.append(-weights * constant[i, j])
            for factor, V, rows in terms:
                left, right = np.nonzero(V >= 0)
                table = (weights * rows[:, i])[left] * rows[:, j][right]
                term, entry = np.nonzero(abs(table) > 1e-15)  # the rows are scaled to order one
                found.append((factor * table[term, entry], start + entry, V[left, right][term]))
            start += len(i)
        values, *places = map(np.concatenate, zip(*found, strict=True))
        return sparse.csc_matrix((values, tuple(places)), (start, self.count)), np.concatenate(constants)


def _diagonal(places: Any) -> np.ndarray:
    return np.diag(np.array(places, int) + 1) - 1
