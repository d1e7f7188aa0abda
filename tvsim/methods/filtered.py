"""The methods that filter before they solve. Each needs a forecaster, so only tuning builds them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tvsim.methods.method import Method

if TYPE_CHECKING:
    from tvsim.blocks import Diagram
    from tvsim.methods.recipe import Recipe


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
        guarded = size is not None and problem.curvature.L_source != "derived"
        prediction = Prediction(problem, recipe.P, size, solver=recipe.solver, guarded=guarded, x0=recipe.x0)
        correction = Correction(problem, recipe.C, size, solver=recipe.solver, guarded=guarded)
        loop = [prediction, correction.renamed(y=sample), StaticGain.after(correction)]
        return interconnect([*front, *loop], name=cls.algorithm)


class FilteredData(_FiltersFirst):
    algorithm = "filtered_data"
    description = "forecast and filter the data, and solve for their filtered mean"


class FilteredGradient(_FiltersFirst):
    algorithm = "filtered_gradient"
    description = "forecast and filter the sampled gradients, and solve their quadratic model"
