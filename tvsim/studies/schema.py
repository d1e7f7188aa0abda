"""The keys of a scenario file."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from tvsim.data.options import ReadOptions
from tvsim.errors import InputError
from tvsim.storage.documents import Positive, Table
from tvsim.studies.plant_schema import MpcTable, PlantTable

MAX_SAMPLES = 10**9
MAX_SEEDS = 10**5
NonNegative = Annotated[float, Field(ge=0)]
#: One for all signals, or one for each.
Deviation = NonNegative | list[NonNegative]

_OLD_SPELLINGS = {"noise": "noise_deviation"}
_KEYS_OF_SOURCE = {
    "demand": {"level", "smoothing", "shares", "concentration"},
    "waves": {"level", "amplitude", "period", "noise_deviation"},
    "regression": {"amplitude", "period", "noise_deviation"},
    "load_and_sun": set(),
    "counts": {"smoothing", "shares", "concentration"},
    "table": {"smoothing"},
}


def listed(table: Table, *keys: str) -> dict[str, list[float]]:
    """Those of the keys that hold one value for each signal."""
    return {key: value for key, value in table if key in keys and isinstance(value, list)}


class DataTable(Table):
    """Where the samples come from. Beside these keys it takes the options of `read_series`."""

    file: str | None = None
    source: Literal["demand", "waves", "regression", "load_and_sun"] = "demand"
    interpolate: str | Positive | None = None
    samples: int | None = Field(default=None, ge=2, le=MAX_SAMPLES)
    level: float | list[float] | None = None
    amplitude: float | list[float] = 1.0
    period: Positive | list[Positive] = 288.0
    noise_deviation: Deviation = 0.0
    smoothing: float = Field(default=6.0, ge=1, le=1000)
    shares: list[Positive] | None = None
    concentration: Positive = 33.0
    reader: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _gather_reader_options(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        options = {key: value for key, value in given.items() if key in ReadOptions.model_fields}
        own = {_OLD_SPELLINGS.get(key, key): value for key, value in given.items() if key not in options}
        if not isinstance(own.get("reader", {}), dict):
            raise ValueError("reader must be a table.")
        return own | {"reader": {**own.get("reader", {}), **options}}

    @model_validator(mode="after")
    def _keep_lists_for_waves(self) -> Self:
        lists = list(listed(self, "level", "amplitude", "period", "noise_deviation"))
        if lists and self.source != "waves":
            raise ValueError(
                f'{lists[0]} must be one number. A list, one for each signal, needs source = "waves".'
            )
        return self

    def idle_keys(self, source: str) -> list[str]:
        """The keys that were changed, though such data do not use them."""
        changed = self.model_dump(exclude_defaults=True).keys() & set().union(*_KEYS_OF_SOURCE.values())
        return [f"data.{key}" for key in sorted(changed - _KEYS_OF_SOURCE[source])]

    @classmethod
    def keys(cls) -> list[str]:
        return [*cls.model_fields, *ReadOptions.model_fields]


class Regime(Table):
    """What the filters see. ȳ is the mean of the data y."""

    description: str = ""
    predictor: Annotated[int, Field(ge=1, le=20)] | Literal["forecast", "learned"] = 2
    data_noise: NonNegative = 1.0
    added_noise: Deviation = 0.0
    forecast_noise: Deviation = 0.0
    forecast_error: NonNegative = 0.0
    forecast_order: int = Field(default=2, ge=1, le=20)
    # With a [plant]:
    plant: dict[str, Any] | None = None
    delay: int | None = Field(default=None, ge=0, le=100_000)
    sensitivity_error: float | None = Field(default=None, gt=-1)
    dynamic_model: bool | None = None
    extrapolate: int | None = Field(default=None, ge=1, le=20)

    @model_validator(mode="before")
    @classmethod
    def _imply_the_forecast(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.keys() & {"forecast_noise", "forecast_error"}:
            return {"predictor": "forecast"} | given
        return given

    @model_validator(mode="after")
    def _refuse_unused_forecast(self) -> Self:
        if self.predictor != "forecast" and (self.forecast_noise or self.forecast_error):
            raise ValueError('forecast_noise and forecast_error need predictor = "forecast".')
        return self


class Selection(Table):
    regimes: list[str] | str | None = None
    algorithms: list[str] | str | None = None


class ScenarioTable(Table):
    description: str = ""
    model: dict[str, Any] | None = None
    plant: PlantTable | None = None
    mpc: MpcTable | None = None
    data: DataTable = Field(default_factory=DataTable)
    regimes: dict[str, Regime] = Field(default_factory=lambda: {"as_measured": Regime()}, min_length=1)
    methods: list[dict[str, Any]] = Field(min_length=1)
    seeds: (
        Annotated[int, Field(ge=1, le=MAX_SEEDS)]
        | Annotated[list[Annotated[int, Field(ge=0, lt=2**63)]], Field(min_length=1, max_length=MAX_SEEDS)]
    ) = 1
    alpha: Positive | None = None
    beta: Positive | None = None
    solver: str | None = None
    x0: float | list[float] | None = None
    dt: Positive = 1.0
    burn_in: int = Field(default=50, ge=0)
    train: int | None = Field(default=None, ge=2)
    certify: bool = True
    rms_bounds: bool = False
    keep: Literal["all", "summaries"] = "all"
    only: Selection = Field(default_factory=Selection)

    @model_validator(mode="after")
    def _keep_loops_for_plants(self) -> Self:
        for name, regime in self.regimes.items() if self.plant is None else ():
            for key in ("plant", "delay", "sensitivity_error", "dynamic_model", "extrapolate"):
                if vars(regime)[key] is not None:
                    raise ValueError(f"regimes.{name}.{key} needs a [plant] table.")
        if self.plant is None and self.data.source == "load_and_sun":
            raise ValueError('data.source = "load_and_sun" needs a feeder as [plant].')
        return self

    @model_validator(mode="after")
    def _state_one_problem(self) -> Self:
        if self.mpc is None:
            if self.model is None:
                raise ValueError("the key 'model' is missing.")
            return self
        if self.model is not None or self.plant is None or self.plant.is_feeder:
            raise ValueError("[mpc] takes the place of model, and needs a linear [plant].")
        if self.x0 is not None:
            raise ValueError("x0 has no meaning with [mpc]. Give mpc.last_input.")
        for name, regime in self.regimes.items():
            if regime.dynamic_model is not None or regime.extrapolate or isinstance(regime.predictor, str):
                raise ValueError(
                    f"regimes.{name}: with [mpc] there is no dynamic_model, extrapolate or forecast."
                )
        return self

    def check_signals(self, d: int) -> None:
        lists = {"data": listed(self.data, "level", "amplitude", "period", "noise_deviation")}
        lists |= {f"regimes.{k}": listed(v, "added_noise", "forecast_noise") for k, v in self.regimes.items()}
        for place, given in lists.items():
            for key, values in given.items():
                if len(values) != d:
                    raise InputError(
                        f"{place}.{key} has {len(values)} entries. Give one number, or d = {d} of them."
                    )

    @property
    def defaults(self) -> dict[str, Any]:
        """The settings that serve every method that takes them and gives none."""
        return self.model_dump(include={"alpha", "beta", "solver", "x0", "dt"})
