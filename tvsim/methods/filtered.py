"""The methods that filter before they solve. Each needs a forecaster, so only tuning builds them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tvsim.errors import InputError
from tvsim.methods.baselines import OnlineGradient
from tvsim.methods.method import Method

if TYPE_CHECKING:
    from tvsim.blocks import Diagram
    from tvsim.methods.recipe import Recipe
    from tvsim.methods.training import Training


class _FiltersFirst(Method):
    baseline = False
    filters_first = True

    @classmethod
    def wired(cls, recipe: Recipe) -> Diagram:
        from tvsim.blocks import Correction, Prediction, StaticGain, interconnect

        assert recipe.forecaster is not None
        problem, size = recipe.problem, recipe.step_size
        front: list[Any] = [recipe.forecaster]
        if recipe.sampler is not None:
            problem = recipe.sampler.model()
            front = [recipe.sampler, recipe.forecaster.renamed(y="pull", missing="pull_missing")]
        if recipe.known_noise is not None:
            front.append(recipe.known_noise)
        sample = "y_filtered" if recipe.known_noise is None else "y_denoised"
        how: dict[str, Any] = {"solver": recipe.solver}
        how["guarded"] = size is not None and problem.curvature.L_source != "derived"
        correction = Correction(problem, recipe.C, size, **how)
        loop = [
            Prediction(problem, recipe.P, size, x0=recipe.x0, **how),
            correction.renamed(y=sample),
            StaticGain.after(correction),
        ]
        return interconnect([*front, *loop], name=cls.algorithm)


class FilteredData(_FiltersFirst):
    algorithm = "filtered_data"
    description = "forecast and filter the data, and solve for their filtered mean"

    @classmethod
    def from_data(cls, training: Training) -> Recipe:
        from tvsim.methods.recipe import EXACT, converging_steps

        steps = converging_steps(training.problem, training.solver)
        if training.known_noise is not None:
            # The data stay near the samples, so any model may be solved for them; exactly, since they may be exact.
            steps = converging_steps(training.problem, training.solver, EXACT) | {
                "known_noise": training.known_noise
            }
            steps["P"] *= not training.problem.hessian_depends_on_y
        elif not training.mean_suffices:
            raise InputError(
                f"filtering the data of '{training.problem.name}' would be biased or unsafe, since its gradient is "
                f"not affine in y or its Hessian depends on y. Use algorithm='{FilteredGradient.algorithm}'."
            )
        return training.with_forecaster(cls.recipe_for(training, **steps), training.y)


class FilteredGradient(_FiltersFirst):
    algorithm = "filtered_gradient"
    description = "forecast and filter the sampled gradients, and solve their quadratic model"

    @classmethod
    def from_data(cls, training: Training, pilot: Recipe | None = None) -> Recipe:
        """The pilot's path supplies the mean Hessian, and linear terms like those that the filter will meet."""
        from tvsim.methods.recipe import converging_steps

        if training.problem.constraints:
            raise InputError(
                f"'{cls.algorithm}' does not take a problem with constraints. Leave out the algorithm."
            )
        pilot = pilot or OnlineGradient.from_data(training)
        sampler, terms = training.gradient_sampler(pilot)
        steps = converging_steps(sampler.model(), training.solver)
        recipe = cls.recipe_for(training, **steps, x0=pilot.x0, sampler=sampler)
        return training.with_forecaster(recipe, terms, fastest=1.3 / sampler.caution, alike=True)
