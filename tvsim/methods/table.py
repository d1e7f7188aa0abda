"""The list of all named methods."""

from collections.abc import Mapping
from typing import Any

from tvsim.errors import InputError, suggest
from tvsim.methods import baselines, filters
from tvsim.methods.method import Method

METHODS: dict[str, type[Method]] = {
    method.algorithm: method
    for method in (
        filters.TvEkf,
        filters.TvContract,
        filters.TvContractLpv,
        filters.TvContractPointwise,
        filters.Designed,
        filters.Tuned,
        baselines.PredictionCorrection,
        baselines.OnlineGradient,
        baselines.Agt,
        baselines.Windowed,
        baselines.SmoothThenSolve,
        baselines.SolveEachSample,
    )
}


def method_named(algorithm: Any) -> type[Method]:
    if not isinstance(algorithm, str) or algorithm not in METHODS:
        raise InputError(f"{algorithm!r:.40} is not an algorithm. {suggest(str(algorithm), METHODS)}")
    return METHODS[algorithm]


def parse_method(algorithm: Any, settings: Mapping[str, Any]) -> Method:
    """A method with the settings that a scenario gives it."""
    method = method_named(algorithm)
    known = method.keys()
    for key in settings:
        if key not in known and any(key in other.keys() for other in METHODS.values()):  # noqa: SIM118
            raise InputError(f"{algorithm} has no setting '{key}'. It takes: {', '.join(known) or 'none'}.")
    return method.parse(settings)
