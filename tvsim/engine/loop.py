"""One view of a diagram, for the engine, every analysis and the export: which part does what."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from tvsim.blocks.algebra import optional_ports
from tvsim.blocks.block import Block, join, labels, port_names, split
from tvsim.blocks.miswiring import needs_estimate
from tvsim.blocks.structure import problems_of
from tvsim.blocks.traits import Role, Traits, traits_of
from tvsim.engine.plan import input_ports
from tvsim.engine.wiring import Wiring
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.problems.parts import Parts


@dataclass(frozen=True, eq=False)
class Part:
    """An innermost system of a diagram, with its unique name and its place in the wiring."""

    system: Any
    name: str
    place: int

    @property
    def traits(self) -> Traits:
        return traits_of(self.system)

    @cached_property
    def problems(self) -> list[Problem]:
        """The problems among a block's settings."""
        return problems_of(self.system)

    def wire(self, port: str) -> str:
        """The name under which a block shows this output, which the user may have changed."""
        ports = [name for name, _ in self.system.ports.outputs]
        return list(port_names(self.system.output_labels))[ports.index(port)]


class Loop:
    """A diagram, however it was wired and nested, read once.

    Attributes
    ----------
    wiring : Wiring
        Its innermost systems and their links.
    parts : list of Part
        Those systems, in the order of the state vector.
    inputs : dict
        The positions of each of the diagram's inputs.
    data : str
        The input that takes the samples: `y`, or else the first. It is empty if there is none.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.inputs = wiring, input_ports(wiring)
        self.parts = [Part(wiring.systems[place], name, place) for place, name in enumerate(wiring.names)]
        self.data = "y" if "y" in self.inputs else next(iter(self.inputs), "")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.wiring,)

    @classmethod
    def of(cls, system: Any) -> Self:
        """The view of a python-control system. A view is returned as it is."""
        return system if isinstance(system, cls) else cls(Wiring.of(system))

    @cached_property
    def problems(self) -> dict[Problem, Part]:
        """Each problem that the blocks hold, with the first that holds it. A steady target's is only a means."""
        found: dict[Problem, Part] = {}
        for part in self.parts:
            for problem in part.problems if part.traits.role != "target" else ():
                found.setdefault(problem, part)
        return found

    @property
    def problem(self) -> Problem:
        """The one problem whose optimizer is the target."""
        if len(self.problems) != 1:
            raise InputError(
                f"the diagram's blocks hold {len(self.problems)} problems, so its target is not defined. "
                "Build them for one problem."
            )
        return next(iter(self.problems))

    @property
    def named_data(self) -> Parts | None:
        """The parts of a sample, if the input `y` takes that of a problem whose data have names."""
        size = len(self.inputs.get("y", ()))
        return next((each.data for each in self.problems if each.data.is_named and each.d == size), None)

    @property
    def named_variables(self) -> Parts | None:
        return next((each.variables.shown for each in self.problems if each.variables.is_named), None)

    def having(self, role: Role) -> list[Part]:
        return [part for part in self.parts if part.traits.role == role]

    @property
    def prediction(self) -> Part | None:
        """Φ, or the first if there are several. The same holds for `correction` and `gain`."""
        return next(iter(self.having("prediction")), None)

    @property
    def correction(self) -> Part | None:
        return next(iter(self.having("correction")), None)

    @property
    def gain(self) -> Part | None:
        return next(iter(self.having("gain")), None)

    @cached_property
    def plant(self) -> list[Part]:
        """All parts on the way from the filter back to the sample that it corrects with. An open loop has none."""
        return self.on_the_way_back(self.feed(self.correction, "y")) if self.correction else []

    @property
    def mistakes_output(self) -> bool:
        """Whether a plant's output is taken for its disturbance. A second way back from x may be an estimate's."""
        if not (self.gain and needs_estimate(self.wiring.systems) and self.plant):
            return False
        decision = range(len(self.wiring.wires))[self.wiring.spans("noutputs")[self.gain.place]]
        return len(self.wiring.readers(list(decision)) & {part.place for part in self.plant}) < 2

    def on_the_way_back(self, rows: sparse.csr_array) -> list[Part]:
        """The parts through which Φ, Ψ and K reach these rows of signals, or those three if they do so at once."""
        own = [part.place for part in self.parts if part.traits.role in ("prediction", "correction", "gain")]
        before, fed_by = self.wiring.upstream(rows.indices, stop=own), self.wiring.spans("ninputs")
        fed = [
            part
            for part in self.parts
            if before[part.place]
            and self.wiring.upstream(self.wiring.feeds[fed_by[part.place]].indices)[own].any()
        ]
        return [part for part in fed if part.place not in own] or fed

    def feed(self, part: Part, port: str) -> sparse.csr_array:
        """The matrix from the diagram's signals to one input of a block."""
        positions = port_names(labels(part.system.ports.inputs))[port]
        return self.wiring.feeds[self.wiring.offsets("ninputs")[part.place] + np.array(positions)]

    @cached_property
    def optional(self) -> set[str]:
        """The diagram's inputs that may stay zero."""
        return {name for part in self.parts for name in optional_ports(part.system)} - {self.data}

    @property
    def most_samples(self) -> float:
        """The length of the longest run that the blocks' settings cover."""
        return min(part.traits.most_samples or math.inf for part in self.parts)

    @property
    def starts(self) -> list[Part]:
        """The parts that remember decisions, and so start at x0."""
        return [part for part in self.parts if part.traits.remembers_decision]

    def initial_state(self, x0: ArrayLike | None = None) -> np.ndarray:
        """The state that the diagram was built with, or that with another initial point."""
        state = self.wiring.initial_state
        if x0 is None:
            return state
        if not self.starts:
            raise InputError("x0 is the start of a prediction block, and this diagram has none.")
        spans = self.wiring.spans("nstates")
        for part in self.starts:
            block: Block = part.system
            built = split(state[spans[part.place]], block.ports.state)
            state[spans[part.place]] = join(built | block.state_at(x0), block.ports.state)
        return state
