"""Choosing a gain and step sizes for the least certified bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import control
import numpy as np

from tvsim.blocks import Diagram
from tvsim.blocks.sampling import as_state_space, discretized
from tvsim.compiler.waiting import waiting
from tvsim.design.display import Described, Description, gain_text
from tvsim.errors import CertificateError, InputError
from tvsim.feedback import feedback_loop
from tvsim.feedback.loop import with_sensitivity
from tvsim.mean_square.attempt import Attempt
from tvsim.mean_square.certificate import Certificate
from tvsim.mean_square.certifier import Certifier
from tvsim.mean_square.tracing import Traceable
from tvsim.methods import tv_contract
from tvsim.problems import Problem

#: The first points that a search tries along each axis.
_SCANS = {"K": (-3, -1.5, 0, 1), "alpha": (-7, -4.5, -2, 0, 1.5), "beta": (-7, -4.5, -2, 0, 1.5)}
_FARTHEST = 16
_TRIALS_AN_AXIS = 30
_NO_BOUND = 1e3
#: Bounds within this factor of the least count as equal.
_TIE = 1.0099
_HALVINGS = 8


@dataclass(frozen=True, eq=False, repr=False)
class FilterDesign(Described):
    """What `design_filter` returns.

    Attributes
    ----------
    system : Diagram
        The filter, or the whole loop if there is a plant.
    certificate : Certificate
    settings : dict
        The keywords of `tv_contract` that build it.
    chosen : tuple of str
        Those among them that the design chose.
    """

    system: Diagram
    certificate: Certificate
    settings: dict[str, Any]
    chosen: tuple[str, ...]

    def describe(self) -> Description:
        _, rows, assumptions = self.certificate.describe()
        shown = [
            (name, self._text(name, value))
            for name, value in self.settings.items()
            if name in _SCANS and isinstance(value, int | float | np.ndarray)
        ]
        return "Filter with the least bound on its root-mean-square error", shown + rows, assumptions

    def _text(self, name: str, value: Any) -> str:
        mark = " (chosen)" if name in self.chosen else ""
        return gain_text(value) if np.ndim(value) == 2 else f"{np.mean(value):.4g}{mark}"

    def __repr__(self) -> str:
        chosen = "".join(f"{name} = {self.settings[name]:.4g}, " for name in self.chosen)
        return f"<FilterDesign: {chosen}root-mean-square error at most {self.certificate.bound:.5g}>"


@waiting("designing the filter")
def design_filter(
    problem: Problem,
    *,
    mean: Any,
    covariance: Any = None,
    forecast_covariance: Any = None,
    drift: Any = None,
    P: int = 1,
    C: int = 1,
    K: Any = None,
    alpha: float | None = None,
    beta: float | None = None,
    predictor: Any = 2,
    plant: Any = None,
    plant_gain: Any = None,
    **settings: Any,
) -> FilterDesign:
    """TV-CONTRACT with the scalar gain and the step sizes that minimize `certify`'s bound.

    It chooses those of K, alpha and beta that are left out. The best K can exceed 1. The search is local, from
    the best point of a coarse scan, and the certificate holds whatever it finds. With a regularizer or
    constraints, it then moves towards the best settings without them, while the bound stays within 1% of the least.

    Parameters
    ----------
    problem : Problem
    mean, covariance, forecast_covariance, drift
        As in `certify`.
    P, C, K, alpha, beta, predictor
        As in `tv_contract`.
    plant : python-control system or matrix, optional
        Design for the loop that `feedback_loop` closes around it. `mean` is then the disturbance's.
    plant_gain : (float, float), optional
        As in `certify`. The settings then have the least bound over that range of factors on the plant.
    **settings
        Other keywords of `tv_contract` or `feedback_loop`, such as `x0`, `dt`, `model` and `delay`; and
        `NAME_mean` and `NAME_covariance` for other inputs, as in `certify`.

    Returns
    -------
    FilterDesign
        With the diagram as `system`, and its `certificate`. With a plant, `system.margins` has the loop's margins.

    Raises
    ------
    CertificateError
        If none of the settings tried has a certificate.

    Examples
    --------
    For x⁺ = x + β(y − x) the bound's square is 12β/(2 − β) + (1 − β)²/β².

    >>> best = design_filter(load_model("tracking", n=1), P=0, K=1, mean=0.0, covariance=12.0, drift=1.0)
    >>> round(best.settings["beta"], 1), round(best.certificate.bound, 2)
    (0.5, 2.23)
    """
    if not isinstance(problem, Problem):
        raise InputError(f"{problem!r:.40} is not a Problem. For a model's name or file, use load_model.")
    others = {key: settings.pop(key) for key in list(settings) if key.endswith(("_mean", "_covariance"))}
    others["forecast_covariance"] = forecast_covariance
    certifier = Certifier({"mean": mean, "covariance": covariance}, others, drift, plant_gain=plant_gain)
    given = {"P": P, "C": C, "K": K, "alpha": alpha, "beta": beta, "predictor": predictor}

    if isinstance(plant, control.LTI) and settings.get("dt") is not None:  # once, and not for each trial
        (plant,), _ = discretized([as_state_space(plant)], ["plant"], settings["dt"])

    def build(problem: Problem, **found: Any) -> Diagram:
        if plant is None:
            return tv_contract(problem, **settings, **found)
        return feedback_loop(problem, plant, tv_contract, check=False, **settings, **found)

    if plant is None:
        return least_bound(problem, build, given, certifier)
    problem = with_sensitivity(problem, plant)  # once, and not for each trial
    best = least_bound(problem, build, given, certifier)
    judged = feedback_loop(problem, plant, tv_contract, **{"model": False} | settings, **best.settings)
    best.system.margins, best.system.notes = judged.margins, judged.notes
    return best


def least_bound(
    problem: Problem, build: Callable[..., Diagram], given: dict[str, Any], certifier: Certifier
) -> FilterDesign:
    """Fill in those of K, alpha and beta that are None in `given`, the keywords of `build(problem)`."""
    search = _Search(partial(build, problem), given, certifier, ends_only=certifier.plant_gain is not None)
    best = search.best()
    # The worst gain is nearly always at an end, and if it is not, the search is repeated.
    if search.ends_only:
        whole = _Search(search.build, given, certifier)
        best = whole.within(1.05 * best.attempt.bound, best.settings) or whole.best()
    elif not problem.is_smooth and search.free:
        free = (problem.with_constraints(None) if problem.constraints else problem).with_regularizer(None)
        best = _towards(best, _Search(partial(build, free), given, replace(certifier)), search)
    certificate = best.attempt.certificate(certifier.estimated)
    return FilterDesign(best.system, certificate, best.settings, search.free)


class _Trial(NamedTuple):
    system: Diagram
    settings: dict[str, Any]
    attempt: Attempt


def _towards(best: _Trial, without_limits: _Search, search: _Search) -> _Trial:
    """A prox's worst case hides what blending two noises gains, so the bound is flat where the error is not."""
    start, aim, ceiling, share = best.settings, without_limits.best().settings, _TIE * best.attempt.bound, 0.0
    for stride in (1, *0.5 ** np.arange(1, _HALVINGS)):
        values = {name: start[name] + (share + stride) * (aim[name] - start[name]) for name in search.free}
        if found := search.within(ceiling, values):
            best, share = found, share + stride
        if share == 1:
            break
    return best


class _Search:
    """Over points whose entries are log K, and the logit of each step's share of its limit 2/L."""

    def __init__(
        self,
        build: Callable[..., Diagram],
        given: dict[str, Any],
        certifier: Certifier,
        ends_only: bool = False,
    ) -> None:
        idle = ["alpha"] * (given["P"] == 0) + ["K", "beta"] * (given["C"] == 0)
        self.free = tuple(name for name in _SCANS if given[name] is None and name not in idle)
        self.build, self.certifier, self.ends_only = build, certifier, ends_only
        self.given = given | {"K": 1.0} if given["K"] is None else given
        self.tried: dict[tuple[float, ...], _Trial | CertificateError] = {}

    @cached_property
    def limit(self) -> float:
        """From the diagram's own problem, to which a plant may have given its sensitivity."""
        return 2 / Traceable.of(self.build(**self.given)).problem.L

    def design(self, values: dict[str, float]) -> _Trial | CertificateError:
        settings = self.given | {name: float(values[name]) for name in self.free}
        system = self.build(**settings)
        try:
            return _Trial(system, settings, self.certifier.best_attempt(system, self.ends_only))
        except CertificateError as refusal:
            return refusal

    def within(self, ceiling: float, values: dict[str, float]) -> _Trial | None:
        """The trial of these values, if its bound is at most the ceiling."""
        found = self.design(values)
        return found if isinstance(found, _Trial) and found.attempt.bound <= ceiling else None

    def value(self, name: str, at: float) -> float:
        return math.exp(at) if name == "K" else self.limit / (1 + math.exp(-at))

    def objective(self, point: Any) -> float:
        key = tuple(np.clip(point, -_FARTHEST, _FARTHEST).tolist())
        if key not in self.tried:
            values = {name: self.value(name, at) for name, at in zip(self.free, key, strict=True)}
            self.tried[key] = self.design(values)
        found = self.tried[key]
        return math.log(found.attempt.bound + 1e-300) if isinstance(found, _Trial) else _NO_BOUND

    def best(self) -> _Trial:
        from scipy.optimize import minimize

        free, objective = self.free, self.objective
        # A plant may need every step to be short, so first shorten all until there is a bound.
        shorter = np.array([name != "K" or len(free) == 1 for name in free], float)
        points = [shorter * at for at in range(0, -_FARTHEST, -2)]
        best = next((point for point in points if objective(point) < _NO_BOUND), points[0])
        for axis, name in reversed(list(enumerate(free))):
            scan = [np.where(np.arange(len(free)) == axis, at, best) for at in _SCANS[name]]
            best = min([best, *scan], key=objective)
        if free and objective(best) < _NO_BOUND:
            simplex = best - np.vstack([0 * best, 0.6 * np.eye(len(free))])
            # The cells of a range of gains make the bound rough to about a hundredth.
            xatol, fatol = (0.02, 1e-4) if self.certifier.plant_gain is None else (0.05, 3e-3)
            limits = {"xatol": xatol, "fatol": fatol, "maxfev": _TRIALS_AN_AXIS * len(free)}
            minimize(objective, best, method="Nelder-Mead", options={"initial_simplex": simplex, **limits})
        if isinstance(found := self.tried[min(self.tried, key=objective)], _Trial):
            return found
        if not free:
            raise found
        raise CertificateError(f"No {' or '.join(free)} was found that has a certificate. {found}")
