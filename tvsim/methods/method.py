"""What every named method says about itself."""

from __future__ import annotations

from collections.abc import Callable
from inspect import signature
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from tvsim.storage.documents import Positive, Table

if TYPE_CHECKING:
    from tvsim.analysis.calibration import Steps
    from tvsim.blocks import Diagram
    from tvsim.design import Design
    from tvsim.methods.recipe import Recipe
    from tvsim.methods.reference import Reference
    from tvsim.problems import Problem

Count = Annotated[int, Field(ge=0, le=10**6)]
Gain = float | list[list[float]]


class Built(NamedTuple):
    system: Diagram
    design: Design | None = None
    #: What the method knows that a live filter would not.
    hindsight: str = ""


class Method(Table):
    """A named method. Its fields are the settings that a scenario may give, and an instance is one choice."""

    algorithm: ClassVar[str]
    description: ClassVar[str]
    #: Reports set the best filter against the best baseline.
    baseline: ClassVar[bool] = True
    #: `tvsim design` shows the methods whose gain is "chosen", or else those whose gain is "fixed".
    gain: ClassVar[Literal["chosen", "fixed"] | None] = None
    #: Whether the gain follows θ, which a study then keeps.
    scheduled: ClassVar[bool] = False
    #: Whether its correction takes a filtered sample in place of the raw one.
    filters_first: ClassVar[bool] = False
    #: Whether `from_reference` chooses the step sizes that are left out, so that a plant's margins need not.
    chooses_steps: ClassVar[bool] = False
    #: Values for the settings that `from_reference` finds, so that the others can be checked beforehand.
    stand_ins: ClassVar[dict[str, Any]] = {}

    @classmethod
    def function(cls) -> Callable[..., Diagram]:
        """What wires the diagram, from a problem and keywords. The default is the function of that name."""
        from tvsim.methods import diagrams

        return getattr(diagrams, cls.algorithm)

    @classmethod
    def takes(cls, keyword: str) -> bool:
        return keyword in signature(cls.function()).parameters

    def diagram(self, problem: Problem, **defaults: Any) -> Diagram:
        """The diagram with these settings. Of the `defaults` for those left out, it uses what applies."""
        return self._wire(problem, self.completed(defaults))

    def completed(self, defaults: dict[str, Any]) -> dict[str, Any]:
        """The settings, with defaults for those left out. A default step size suits the default solver alone."""
        own = self.model_dump(exclude_none=True)
        if own.get("solver") not in (None, defaults.get("solver") or "gradient"):
            defaults = defaults | {"alpha": None, "beta": None}
        return defaults | own

    def check(self, problem: Problem, **defaults: Any) -> None:
        """Refuse wrong settings before any work is done."""
        self.diagram(problem, predictor=1, **defaults, **self.stand_ins)

    def from_reference(self, reference: Reference) -> Built:
        """The diagram for a run whose reference path is known, which gives the settings that were left out."""
        return self._built(reference)

    @classmethod
    def from_data(cls, training: Any) -> Recipe:
        """The settings that a `tuning.training.Training` suggests. Defining this adds an `algorithm` to `tune`."""
        raise NotImplementedError

    @classmethod
    def recipe_for(cls, training: Any, P: int, C: int, step_size: float | None, **others: Any) -> Recipe:
        from tvsim.methods.recipe import Recipe

        return Recipe(training.problem, cls, P, C, step_size, **others)

    @classmethod
    def wired(cls, recipe: Recipe) -> Diagram:
        """The diagram with the settings that tuning chose."""
        given = {key: getattr(recipe, key) for key in ("P", "C", "K", "Q", "R", "x0", "solver")}
        given |= {"alpha": recipe.step_size, "beta": recipe.step_size, "predictor": recipe.forecaster or 1}
        return cls._wire(recipe.problem, given)

    @classmethod
    def _wire(cls, problem: Problem, given: dict[str, Any]) -> Diagram:
        return cls.function()(problem, **{key: value for key, value in given.items() if cls.takes(key)})

    def _built(
        self, reference: Reference, hindsight: str = "", design: Design | None = None, **found: Any
    ) -> Built:
        notes = [hindsight]
        if self.takes("predictor"):
            found["predictor"], notes = reference.predictor, [reference.predictor_hindsight, hindsight]
        system = self.diagram(reference.problem, **reference.defaults | found)
        return Built(system, design, "; ".join(filter(None, notes)))


class Corrects(Method):
    C: Count = 1
    beta: Positive | None = None
    solver: str | None = None


class PredictsAndCorrects(Method):
    P: Count = 1
    C: Count = 1
    alpha: Positive | None = None
    beta: Positive | None = None
    solver: str | None = None

    def steps(self, reference: Reference) -> Steps:
        """The steps that the diagram will take."""
        given = self.completed(reference.defaults)
        return reference.steps(self.P, self.C, *(given.get(key) for key in ("alpha", "beta", "solver")))
