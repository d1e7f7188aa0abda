"""What the training rows showed, and the certificate that follows from it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvsim.errors import CertificateError, InputError
from tvsim.methods.recipe import Recipe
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
    return certify_gain(
        recipe.K,
        *residual_shapes(_rows_with_moment(noise.Q), _rows_with_moment(after_correction)),
        zeta_p=zeta_p,
        zeta_c=zeta_c,
        drift=noise.drift,
        estimated=["Q", "R", MEAN_DRIFT, *(["mu", "L"] if "estimated" in problem.curvature else [])],
    )


def _rows_with_moment(covariance: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(len(sizes) * np.maximum(sizes, 0))).T
