"""The nonsmooth term g: penalties and constraints with a cheap prox."""

from collections.abc import Mapping
from inspect import Parameter, signature
from typing import Any

from tvsim.errors import InputError, suggest
from tvsim.problems.regularizers.base import Regularizer, Unregularized
from tvsim.problems.regularizers.custom import CustomRegularizer as CustomRegularizer
from tvsim.problems.regularizers.norms import Ball, GroupL2
from tvsim.problems.regularizers.polyhedra import Halfspace, LinearEqualities, Simplex
from tvsim.problems.regularizers.separable import L1, Box, L1Box

KINDS: dict[str, type[Regularizer]] = {
    regularizer.kind: regularizer
    for regularizer in (Unregularized, Box, L1, L1Box, GroupL2, Ball, Simplex, Halfspace, LinearEqualities)
}


def from_table(table: Mapping[str, Any]) -> Regularizer:
    """The regularizer that a model file's `[regularizer]` describes."""
    settings = dict(table)
    kind = str(settings.pop("kind", ""))
    if kind not in KINDS:
        raise InputError(f"kind = '{kind}' is not a regularizer. {suggest(kind, KINDS)}")
    parameters = signature(KINDS[kind]).parameters
    if key := min(settings.keys() - parameters.keys(), default=None):
        raise InputError(f"unknown key '{key}' for kind '{kind}'. {suggest(key, parameters)}")
    for key, parameter in parameters.items():
        if parameter.default is Parameter.empty and key not in settings:
            raise InputError(f"kind '{kind}' needs the key '{key}'.")
    return KINDS[kind](**settings)
