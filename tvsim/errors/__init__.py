"""The errors that tvsim raises on purpose, and help in wording them."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 40


class InputError(ValueError):
    """A mistake in what the user gave. The message names the place, the cause and the remedy."""


class CertificateError(InputError):
    """No certificate exists for these inputs, or a certificate does not hold. The message says why."""


class DivergenceError(ArithmeticError):
    """A run blew up: its state is not finite, or an output has grown to 10¹⁵ times the largest input.

    Attributes
    ----------
    block : str
        The block in which it first showed.
    sample : int
        The sample at which it did, counted from 0.
    """

    def __init__(self, block: str, sample: int) -> None:
        super().__init__(block, sample)
        self.block, self.sample = block, sample

    def __str__(self) -> str:
        remedy = "lower the step sizes or the gain, or check the cost at that sample"
        if not self.sample:
            remedy = "check that the cost is finite at that sample and at the start, or give another x0"
        return f"the run diverged in block '{self.block}' at sample {self.sample}: {remedy}"


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices if none is near."""
    known = sorted(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if near := difflib.get_close_matches(name.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    more = f" and {len(known) - _MOST_LISTED} more" if len(known) > _MOST_LISTED else ""
    return f"Choose from: {', '.join(known[:_MOST_LISTED])}{more}." if known else ""
