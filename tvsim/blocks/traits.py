"""What a block declares about itself, so that nothing has to guess it from its type or its labels."""

from typing import Any, ClassVar, Literal

from tvsim.solvers import Solver

Role = Literal[
    "", "extrapolation", "forecast", "prediction", "correction", "gain", "disturbance", "estimate", "target"
]


class Traits:
    """A block overrides those that apply to it. Any other python-control system has these defaults."""

    #: Its part in the loop.
    role: ClassVar[Role] = ""

    # For wiring.
    #: Inputs that may stay zero, which a diagram need not feed.
    optional_inputs: ClassVar[tuple[str, ...]] = ()
    #: Inputs that come from outside the diagram, unless a block produces them.
    outside_inputs: ClassVar[tuple[str, ...]] = ()
    #: What to do about an input that is unfed or of the wrong size.
    input_hints: ClassVar[dict[str, str]] = {}
    #: Whether its problem has a sensitivity, so that its samples are disturbances and not a plant's outputs.
    takes_disturbance: bool = False
    #: For a predictor, the number of samples in its output `y_hat`.
    terms: int = 1
    #: How many entries at the end of x serve only the solver, and are left out of a diagram's default output.
    auxiliaries: int = 0

    # For running.
    #: Whether its functions compute in NumPy when they get NumPy's arrays, so that a short run need not compile.
    runs_in_numpy: ClassVar[bool] = False
    #: Whether its first state holds earlier decisions, which start at x0.
    remembers_decision: ClassVar[bool] = False
    #: The number of samples that its settings cover, if they run out.
    most_samples: int | None = None
    #: The output that reports on its searches for active rows, which the engine counts.
    status_port: str = ""
    #: For a correction, whether it has so many inexact steps that it is meant to end near the optimizer.
    should_arrive: bool = False

    # For analysis.
    #: The size of its steps on the cost, if it takes any, and the solver that takes them.
    step_size: float = 0.0
    solver: Solver | None = None
    #: For a gain, whether it changes from sample to sample.
    varies: bool = False
    #: Why the paper's certificates do not cover a loop with this block, if they do not.
    uncertified: str = ""
    #: If given, `linearize` varies only these inputs, holds all else, and adds the note.
    linear_in: ClassVar[tuple[str, ...]] = ()
    linearization_note: ClassVar[str] = ""

    def workspace(self, xp: Any) -> dict[str, Any]:
        """Memory that only saves time, such as a factorization, as it is at the start.

        It is no state, so it is never stored or linearized. Where the engine can, it passes what `emit` returns
        under these names to the next sample's `emit`. Elsewhere `emit` is called without them.
        """
        return {}


_DEFAULTS = Traits()


def traits_of(system: Any) -> Traits:
    return system if isinstance(system, Traits) else _DEFAULTS
