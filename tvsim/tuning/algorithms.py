"""How each algorithm of `tune` takes its settings from the training rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from tvsim.errors import InputError
from tvsim.errors.checks import as_choice
from tvsim.methods.baselines import OnlineGradient
from tvsim.methods.filtered import FilteredData, FilteredGradient
from tvsim.methods.filters import TvContract, TvEkf
from tvsim.methods.method import Method
from tvsim.methods.recipe import EXACT, Recipe, converging_steps
from tvsim.methods.table import METHODS
from tvsim.tuning.training import Training


def automatic(training: Training) -> Recipe:
    if training.mean_suffices or training.known_noise is not None:
        return filtered_data(training)
    plain = online_gradient(training)
    if training.problem.constraints or training.problem.depends_on_last:
        return plain
    filtered = filtered_gradient(training, plain)
    # A fixed step cannot adapt later, so it replaces the filter only if even a hasty one clearly wins.
    hasty = plain.but(step_size=min(10 * (plain.step_size or 0.0), 1 / training.problem.L))
    return plain if training.loses(filtered, hasty) else filtered


def filtered_data(training: Training) -> Recipe:
    problem = training.problem
    steps = converging_steps(problem, training.solver)
    if training.known_noise is not None:
        # The data stay near the samples, so any model may be solved for them; exactly, since they may be exact.
        steps = converging_steps(problem, training.solver, EXACT) | {"known_noise": training.known_noise}
        if problem.hessian_depends_on_y:
            steps["P"] = 0
    elif not training.mean_suffices:
        raise InputError(
            f"filtering the data of '{problem.name}' would be biased or unsafe, since its gradient is "
            "not affine in y or its Hessian depends on y. Use algorithm='filtered_gradient'."
        )
    return training.with_forecaster(Recipe(problem, FilteredData, **steps), training.y)


def filtered_gradient(training: Training, pilot: Recipe | None = None) -> Recipe:
    """The pilot's path supplies the mean Hessian, and linear terms like those that the filter will meet."""
    if training.problem.constraints or training.problem.depends_on_last:
        raise InputError(
            "'filtered_gradient' does not take constraints or the last decision. Leave out the algorithm."
        )
    pilot = pilot or online_gradient(training)
    sampler, terms = training.gradient_sampler(pilot)
    steps = converging_steps(sampler.model(), training.solver)
    recipe = Recipe(training.problem, FilteredGradient, **steps, x0=pilot.x0, sampler=sampler)
    return training.with_forecaster(recipe, terms, fastest=1.3 / sampler.caution, alike=True)


def online_gradient(training: Training) -> Recipe:
    problem = training.problem
    if problem.curvature.mu is None:  # gradient steps need not converge on a flat cost
        exact = Recipe(problem, OnlineGradient, **converging_steps(problem, None))
        return exact.but(P=0, x0=training.start())
    start = Recipe(problem, OnlineGradient, 0, 1, None, x0=training.start())
    most = 2 / (problem.mu + problem.L)

    def best_step(C: int) -> tuple[Recipe, float]:
        return training.best(lambda size: start.but(C=C, step_size=size), 1e-3 * most / C, most)

    return min(map(best_step, (1,) if problem.constraints else (1, 5)), key=lambda pair: pair[1])[0]


def tv_contract(training: Training) -> Recipe:
    """With the gain that the filtered data reveal; or else one correction step, which leaves K to choose."""
    if training.mean_suffices:
        filtered = filtered_data(training)
        return filtered.but(method=TvContract, known_noise=None, K=training.covariances(filtered).gain)
    start = Recipe(training.problem, TvContract, 0, 1, 1 / training.problem.L, x0=training.start())
    return training.best(lambda K: start.but(K=K), 1e-4, 1.0)[0]


def tv_ekf(training: Training) -> Recipe:
    """With the covariances that the filtered data reveal; or else with Q as the best share of R."""
    if training.mean_suffices:
        found = training.covariances(filtered := filtered_data(training))
        return filtered.but(method=TvEkf, known_noise=None, Q=found.Q, R=found.R)
    R = training.residual_variance(contract := tv_contract(training))
    return training.best(lambda share: contract.but(method=TvEkf, K=1.0, Q=share * R, R=R), 1e-7, 1e3)[0]


class Algorithm(NamedTuple):
    method: type[Method]
    settings: Callable[[Training], Recipe]


ALGORITHMS = {
    "auto": Algorithm(FilteredData, automatic),
    "filtered_data": Algorithm(FilteredData, filtered_data),
    "filtered_gradient": Algorithm(FilteredGradient, filtered_gradient),
    "tv_ekf": Algorithm(TvEkf, tv_ekf),
    "tv_contract": Algorithm(TvContract, tv_contract),
    "online_gradient": Algorithm(OnlineGradient, online_gradient),
}


def algorithm_named(name: Any) -> Algorithm:
    """One of those above, or a listed method that defines `from_data`."""
    added = [method for method in METHODS.values() if "from_data" in vars(method)]
    known = ALGORITHMS | {method.algorithm: Algorithm(method, method.from_data) for method in added}
    return known[as_choice(name, "algorithm", known)]
