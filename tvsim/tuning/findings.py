"""What the training rows showed and what was chosen: as a dict, as text, and as a certificate."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tvsim.errors import CertificateError, InputError
from tvsim.methods.recipe import MOST_STEPS, Recipe
from tvsim.solvers import Newton
from tvsim.tuning.innovations import InnovationReport
from tvsim.tuning.noise import Noise

if TYPE_CHECKING:
    from tvsim.design import Design


class Findings(NamedTuple):
    rows: int
    criterion: str
    periods: list[float]
    noise: Noise | None
    innovations: InnovationReport
    #: Their names, if there are regressors and they had any.
    regressors: list[str] | None = None


def choices_of(recipe: Recipe, findings: Findings, zone: str | None) -> dict[str, Any]:
    chosen = {
        "algorithm": recipe.method.algorithm,
        "P": recipe.P,
        "C": recipe.C,
        "step_size": recipe.step_size,
        "solver": recipe.solver,
        "criterion": findings.criterion,
        "periods": list(findings.periods),
    }
    chosen |= {"Q": recipe.Q, "R": recipe.R} if recipe.Q is not None else {"K": recipe.K}
    if mixture := recipe.forecaster:
        chosen["forecasters"] = ["trends", *(member.name for member in mixture.members)]
        chosen |= {"switching": mixture.switching, "sharing": mixture.sharing}
    if count := recipe.inputs.get("regressors"):
        chosen["regressors"] = findings.regressors or [f"regressor {i}" for i in range(count)]
    if recipe.known_noise is not None:
        chosen["noise"] = recipe.known_noise.variance
    if "clock_change" in recipe.inputs:
        chosen["timezone"] = zone
    return chosen


def described(recipe: Recipe, findings: Findings, chosen: dict[str, Any]) -> str:
    steps = f"P = {chosen['P']}, C = {chosen['C']}, "
    steps += f"step size {chosen['step_size']:.3g}" if chosen["step_size"] else f"solver {chosen['solver']}"
    facts = {"algorithm": f"{chosen['algorithm']}: {recipe.method.description}", "steps": steps}
    if chosen["C"] == MOST_STEPS:
        facts["steps"] += " (the most allowed: L/mu is large, so decisions may lag)"
    if "forecasters" in chosen:
        facts["periods"] = ", ".join(f"{period:.5g} rows" for period in findings.periods) or "none"
        facts["forecasters"] = f"{', '.join(chosen['forecasters'])}; switching rate {chosen['switching']:g}"
    if "timezone" in chosen:
        facts["periods"] += f", on the clock of {chosen['timezone']}"
    if "regressors" in chosen:
        facts["regressors"] = ", ".join(chosen["regressors"])
    if recipe.known_noise is not None:
        facts["noise"] = recipe.known_noise.description
    if {"K", "Q"} & {*recipe.method.keys()}:
        gains = {name: np.diag(np.atleast_2d(chosen[name])).mean() for name in "KQR" if name in chosen}
        listed = ", ".join(f"{name} = {value:.3g}" for name, value in gains.items())
        facts["gain"] = f"{listed} (mean diagonal)"
    if recipe.problem.curvature.estimated:
        facts["curvature"] = str(recipe.problem.curvature)
    head = f"Filter for '{recipe.problem.name}', tuned on {findings.rows:,} rows by {findings.criterion}"
    return "\n".join([head, *(f"  {name:<13}{text}" for name, text in facts.items())])


_WHITE = (
    "The noise must be white. Noise that is correlated from sample to sample is taken for a move of the mean, and "
    "the distance to the true mean's optimizer can then far exceed this bound."
)


def estimated_certificate(recipe: Recipe, noise: Noise | None) -> "Design":
    from tvsim.design import certify_gain, contraction_factors, residual_shapes
    from tvsim.design.recipes import MEAN_DRIFT

    problem = recipe.problem
    if problem.constraints.moves:
        raise CertificateError(
            "no certificate covers a set that moves with the data or with the last decision."
        )
    if noise is None or recipe.Q is not None:
        raise InputError(
            f"the algorithm '{recipe.method.algorithm}' has no certificate from the data alone. That takes "
            "a filter with a constant gain, and a model whose optimizer is set by the mean of the data."
        )
    size = recipe.step_size
    if size is not None:
        factors = contraction_factors(problem.mu, problem.L, P=recipe.P, C=recipe.C, alpha=size, beta=size)
        zeta_p, zeta_c = factors.zeta_p, factors.zeta_c
    elif recipe.solver == Newton.name and problem.is_quadratic:
        zeta_p = zeta_c = 0.0  # one step is exact
    else:
        raise CertificateError(
            f"no certificate covers the solver '{recipe.solver}' here. Tune with solver='gradient'."
        )
    after_correction = noise.filtered if recipe.method.filters_first else noise.R
    design = certify_gain(
        recipe.K,
        *residual_shapes(_rows_with_moment(noise.Q), _rows_with_moment(after_correction)),
        zeta_p=zeta_p,
        zeta_c=zeta_c,
        drift=noise.drift,
        estimated=["Q", "R", MEAN_DRIFT, *(["mu", "L"] if "estimated" in problem.curvature else [])],
    )
    return replace(design, notes=(_WHITE,))


def _rows_with_moment(covariance: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(len(sizes) * np.maximum(sizes, 0))).T
