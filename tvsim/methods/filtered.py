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
        guarded = problem.curvature.L_source != "derived"
        loop = [
            Prediction(problem, recipe.P, size, guarded=guarded, x0=recipe.x0),
            Correction(problem, recipe.C, size, guarded=guarded).renamed(y="y_filtered"),
            StaticGain(problem, recipe.K),
        ]
        return interconnect([*front, *loop], name=cls.algorithm)


class FilteredData(_FiltersFirst):
    algorithm = "filtered_data"
    description = "forecast and filter the data, and solve for their filtered mean"

    @classmethod
    def from_data(cls, training: Training) -> Recipe:
        from tvsim.methods.recipe import converging_steps

        if not training.mean_suffices:
            raise InputError(
                f"filtering the data of '{training.problem.name}' would be biased or unsafe, since its gradient is "
                f"not affine in y or its Hessian depends on y. Use algorithm='{FilteredGradient.algorithm}'."
            )
        steps, size = converging_steps(training.problem)
        return training.with_forecaster(cls.recipe_for(training, steps, steps, size), training.y)


class FilteredGradient(_FiltersFirst):
    algorithm = "filtered_gradient"
    description = "forecast and filter the sampled gradients, and solve their quadratic model"

    @classmethod
    def from_data(cls, training: Training, pilot: Recipe | None = None) -> Recipe:
        """The pilot's path supplies the mean Hessian, and linear terms like those that the filter will meet."""
        from tvsim.methods.recipe import converging_steps

        pilot = pilot or OnlineGradient.from_data(training)
        sampler, terms = training.gradient_sampler(pilot)
        steps, size = converging_steps(sampler.model())
        recipe = cls.recipe_for(training, steps, steps, size, x0=pilot.x0, sampler=sampler)
        return training.with_forecaster(recipe, terms, fastest=1.3 / sampler.caution, alike=True)
