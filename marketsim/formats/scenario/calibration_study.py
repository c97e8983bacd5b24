"""A calibration study's TOML file: what is fitted, on which spans, and from which files."""

import glob
import os
import tomllib
from datetime import date, timedelta
from itertools import product
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from marketsim.formats.text.files import read_text
from marketsim.market.learning import Learning
from marketsim.system.errors import InputError, describe, unknown
from marketsim.system.values import LARGEST_PRICE, Fuel, Megawatts, Name, Price, Record, TradingDate
from marketsim.system.water import FuelPower, FuelReference

DATA = "$MARKETSIM_DATA"
FEWEST_DAYS = 14  # two weeks, for a standard deviation

Files = Annotated[tuple[Name, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
Dates = tuple[TradingDate, TradingDate]
Curve = tuple[float, Annotated[float, Field(ge=-0.1, le=0.1)], float]
Days = Annotated[int, Field(ge=1, le=36_600)]


class SpanSettings(Record):
    name: Name
    scenario: Name
    start: TradingDate
    end: TradingDate
    skip: tuple[Dates, ...] = ()
    history: Files = ()
    prices: Files = ()
    nodes: dict[Name, Name] = Field(default_factory=dict)
    demand: Files = ()
    generation: Files = ()
    fuel_price_per_gj: dict[Fuel, Price] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end < self.start + timedelta(days=FEWEST_DAYS - 1):
            raise ValueError(f"end: a span lasts at least {FEWEST_DAYS} days")
        for first, last in self.skip:
            if not self.start <= first <= last <= self.end:
                raise ValueError(f"skip: {first} to {last} is not a part of the span")
        return self

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if not (self.prices or self.history):
            raise ValueError("prices: name files of prices, or give history folders")
        for key in ("demand", "generation"):
            if self.history and getattr(self, key):
                raise ValueError(f"{key}: with history, put these files in one of its folders")
        return self

    def skips(self, day: date) -> bool:
        return any(first <= day <= last for first, last in self.skip)


class StorageSettings(Record):
    """One series serves every span, because published ones differ by hundreds of GWh."""

    file: Name | None = None  # or else the lake levels in the spans' history folders
    history: Dates


class Thermal(Record):
    gj_per_mwh: Annotated[float, Field(gt=0, le=100)]
    other_cost: Price = 0


class Contract(Record):
    """Load that a plant meets outside the market."""

    plant: Name
    node: Name
    mw: Megawatts


class FleetSettings(Record):
    stations: Name | None = None
    reserve_share: Annotated[float, Field(ge=0, lt=1)] = 0
    pole_outage_mw: Megawatts | None = None
    contracts: tuple[Contract, ...] = ()
    thermal: dict[Name, Thermal] = Field(default_factory=dict)


class BehaviourStage(Record):
    days: Days = 4
    storage_percentile: Annotated[float, Field(ge=0, le=100)] = 89
    search: dict[Name, Annotated[tuple[float, ...], Field(min_length=1)]] = Field(
        default_factory=dict
    )


class WaterStage(Record):
    days: Days = 48
    values: Annotated[
        tuple[Annotated[float, Field(ge=-LARGEST_PRICE, le=LARGEST_PRICE)], ...],
        Field(min_length=2),
    ] = (-50, 0, 25, 50, 100, 150, 200, 300)

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if list(self.values) != sorted(set(self.values)):
            raise ValueError("values: each must be higher than the one before")
        return self


class Curves(Record):
    winter: Curve | None = None
    summer: Curve | None = None
    fuel_power: FuelPower = 0
    fuel_reference: FuelReference = 100


class Strategies(Record):
    """Spelt as in a scenario, so that one study's fitted.toml can be pasted into the next."""

    learning: Learning = Field(default=Learning(), alias="roth-erev")
    curves: Curves = Field(default=Curves(), alias="water-value")

    @field_validator("learning", mode="before")
    @classmethod
    def _on_water_values(cls, given: object) -> object:
        """A scenario has to say where its agents' costs come from. Here there is no other place."""
        if isinstance(given, dict) and given.get("base") == "water-value":
            return {key: value for key, value in given.items() if key != "base"}
        return given


class Study(Record):
    format_version: Literal[1] = 1
    name: Name
    real: str = ""
    assumed: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    periods: Annotated[tuple[Annotated[int, Field(ge=1, le=50)], ...], Field(min_length=1)] = (
        8, 20, 32, 44,
    )  # fmt: skip
    games: Annotated[int, Field(ge=1, le=1000)] = 5
    rounds: Annotated[int, Field(ge=100, le=100_000)] = 1200
    firms: tuple[Name, ...] | None = None
    storage: StorageSettings
    fleet: FleetSettings = FleetSettings()
    behaviour: BehaviourStage = BehaviourStage()
    water: WaterStage = WaterStage()
    strategies: Strategies = Strategies()
    calibration: SpanSettings | None = None
    validation: tuple[SpanSettings, ...] = ()

    @property
    def spans(self) -> list[SpanSettings]:
        return [span for span in (self.calibration, *self.validation) if span]

    def candidates(self) -> list[Learning]:
        """Every combination of the values searched, with the other settings as given."""
        given, search = self.strategies.learning.model_dump(), self.behaviour.search
        return [
            Learning.model_validate(given | dict(zip(search, values, strict=True)))
            for values in product(*search.values())
        ]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.spans:
            raise ValueError("calibration: give this span, or at least one validation span")
        if len({span.name for span in self.spans}) < len(self.spans):
            raise ValueError("validation: each span needs a name of its own")
        if len(set(self.periods)) < len(self.periods):
            raise ValueError("periods: one is given twice")
        for key in self.behaviour.search.keys() - Learning.model_fields.keys():
            raise ValueError(f"behaviour.search: {unknown('key', key, Learning.model_fields)}")
        try:
            self.candidates()
        except ValidationError as error:
            raise ValueError(f"behaviour.search.{describe(error)}") from None
        if self.behaviour.search and not self.calibration:
            raise ValueError("behaviour.search: there is no calibration span to search on")
        return self

    @model_validator(mode="after")
    def _nothing_leaks(self) -> Self:
        first, last = self.storage.history
        if last < first:
            raise ValueError("storage.history: it ends before it starts")
        for span in self.spans:
            if last >= span.start:
                raise ValueError(
                    f"storage.history: it must end before span {span.name} starts on {span.start}, "
                    "or the benchmark would know the future"
                )
        for span in self.validation:
            if (fit := self.calibration) and span.start <= fit.end and fit.start <= span.end:
                raise ValueError(f"validation: span {span.name} overlaps the calibration span")
        return self


def read_study(path: Path) -> Study:
    try:
        content = tomllib.loads(read_text(path))
        return Study.model_validate({"name": path.stem} | content)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None
    except ValidationError as error:
        raise InputError(f"{path}, {describe(error, Study)}") from None


def find_files(study: Path, key: str, *names: str) -> list[Path]:
    """Names are relative to the study's folder, or start with $MARKETSIM_DATA. `*` matches many."""
    found: list[Path] = []
    for name in names:
        folder = study.parent
        if name.startswith(DATA):
            if not os.environ.get(DATA[1:]):
                raise InputError(
                    f"{study}, {key}: set {DATA[1:]} to the folder that holds the data"
                )
            folder, name = Path(os.environ[DATA[1:]]), name.removeprefix(DATA).lstrip("/\\")
        # Path.glob takes no absolute patterns.
        pattern = glob.escape(str(folder / name)).replace("[*]", "*")
        if not (matches := sorted(glob.glob(pattern))):  # noqa: PTH207
            raise InputError(f"{study}, {key}: there is no file {folder / name}")
        found += map(Path, matches)
    return found
