"""Choosing, as the data arrive, among a plain mean, a forecaster, and corrections of it."""

import jax.numpy as jnp
import numpy as np

from tvsim.compiler.arrays import Array

_KEPT = 0.9995
_MOST = 30.0
# The log-likelihood by which the forecaster must lead the mean, and each correction what comes before it.
_MEAN_HANDICAP, _HANDICAP = 5.0, 3.0
_WILD = 200  # a squared error counts for at most so many variances
_FROM_ONE_ROW = 2.0  # or one burst would overturn the weights


def weights_from(evidence: Array) -> Array:
    """One row a candidate. The first row of the evidence is the mean's log-odds against all the others."""
    odds = evidence[1:] - _HANDICAP * np.arange(len(evidence) - 1)[:, None]
    shares = jnp.exp(odds - odds.max(0))
    plain = 1 / (1 + jnp.exp(-evidence[0] - _MEAN_HANDICAP))
    return jnp.concatenate([plain[None], (1 - plain) * shares / shares.sum(0)])


def with_errors(evidence: Array, weights: Array, errors: Array, variance: Array) -> Array:
    """Add each candidate's Gaussian log-likelihood. Only squared errors are least at the mean of skewed data."""
    others = (weights[1:] * errors[1:]).sum(0) / (weights[1:].sum(0) + 1e-300)
    scale = 2 * jnp.maximum(variance, others**2 / _WILD)
    plain = _KEPT * evidence[0] + jnp.minimum((others**2 - errors[0] ** 2) / scale, _MEAN_HANDICAP)
    rest = _KEPT * evidence[1:] + jnp.clip(
        (errors[1] ** 2 - errors[1:] ** 2) / scale, -_FROM_ONE_ROW, _FROM_ONE_ROW
    )
    return jnp.concatenate(
        [jnp.clip(plain, -_MOST, _HANDICAP)[None], jnp.maximum(rest - rest.max(0), -_MOST)]
    )
