"""The keys of a scenario's [plant] and [mpc]."""

from typing import Any, Self

from pydantic import Field, model_validator

from tvsim.storage.documents import Positive, Table

Matrix = float | list[float] | list[list[float]]
#: Coefficients from the highest power down; for several channels, one list for each output and input.
Polynomials = float | list[float] | list[list[list[float]]]

KEYS_OF_KIND = {
    "matrices": ("A", "B", "C", "D"),
    "transfer function": ("numerator", "denominator"),
    "feeder": ("lines", "kv", "control", "solar", "source_voltage", "impedance"),
}


class PlantTable(Table):
    """Matrices, a transfer function or a radial feeder."""

    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    numerator: Polynomials | None = None
    denominator: Polynomials | None = None
    continuous: bool = False
    #: A file, or rows of bus, parent, r_ohm, x_ohm, p_mw and q_mvar.
    lines: str | list[list[Any]] | None = None
    kv: Positive | None = None
    control: list[int | str] | None = None
    solar: dict[str, float] | None = None
    source_voltage: Positive | None = None
    impedance: Positive | None = None
    delay: int = Field(default=0, ge=0, le=100_000)

    @property
    def kinds(self) -> list[str]:
        return [kind for kind, keys in KEYS_OF_KIND.items() if any(self._has(key) for key in keys)]

    @property
    def is_feeder(self) -> bool:
        return self.kinds == ["feeder"]

    @model_validator(mode="after")
    def _be_of_one_kind(self) -> Self:
        if len(self.kinds) != 1:
            raise ValueError(
                "give the keys of one kind of plant: A, B, C and D; numerator and denominator; or a feeder's lines."
            )
        needed = {
            "matrices": "ABC" if any(map(self._has, "ABC")) else "D",
            "transfer function": ("numerator", "denominator"),
            "feeder": ("lines", "kv", "control"),
        }
        if absent := [key for key in needed[self.kinds[0]] if not self._has(key)]:
            raise ValueError(f"the key '{absent[0]}' is missing.")
        if self.continuous and self.is_feeder:
            raise ValueError("continuous is for matrices or a transfer function. A feeder has no dynamics.")
        return self

    def changed(self, changes: dict[str, Any]) -> Self:
        """With a regime's keys. Those of another kind of linear plant replace this one's."""
        other_kind = [keys for kind, keys in KEYS_OF_KIND.items() if kind not in self.kinds]
        replaced = KEYS_OF_KIND[self.kinds[0]] if any(changes.keys() & keys for keys in other_kind) else ()
        return self.parse(self.model_dump(exclude_none=True, exclude=set(replaced)) | changes)

    def _has(self, key: str) -> bool:
        return vars(self)[key] is not None


class MpcTable(Table):
    """Arguments of `mpc`, which checks them."""

    horizon: int = 20
    Q: Matrix | None = None
    R: Matrix | None = None
    R_rate: Matrix | None = None
    terminal: str | Matrix | None = None
    # A limit may be inf.
    input_limits: Any = None
    rate_limit: Any = None
    output_limits: Any = None
    initial_state: Matrix | None = None
    last_input: Matrix | None = None
    process_noise: Matrix | None = None
    measurement_noise: Matrix | None = None
