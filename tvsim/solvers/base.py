"""What a solver is: a step, and what it keeps from one step to the next."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from tvsim.arrays import Array, namespace, repeat
from tvsim.problems.instance import Instance


class Iterate(NamedTuple):
    """A point, with the solver's own variables.

    Row j of `directions` follows a nudge of the start's entry j, so the Jacobian needs no Hessian.
    `memory` carries over to the next sample, and `scratch` lasts for one.
    """

    x: Array
    directions: Array = None
    memory: Array = None
    scratch: Array = None


@dataclass(frozen=True)
class Solver(ABC):
    """A rule for one step towards the optimizer."""

    def start(self, at: Instance, size: Array, iterate: Iterate) -> Iterate:
        """Fill in `scratch`, before a sample's first step."""
        return iterate

    @abstractmethod
    def step(self, at: Instance, size: Array, iterate: Iterate) -> Iterate:
        """The next iterate."""

    def run(self, at: Instance, x: Array, steps: Array, size: Array, jacobian: bool = False) -> Iterate:
        """Take so many steps from x."""
        xp = namespace(x, at.y, steps, size)
        first = self.start(at, size, Iterate(x, xp.eye(x.shape[-1]) if jacobian else None))
        return repeat(steps, lambda iterate: self.step(at, size, iterate), first, xp)
