"""Reads the TOML file of a study that fits a scenario to real years. See docs/fitting.md."""

import calendar
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from importlib import resources
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from marketsim.formats.scenario.settings import dotted, parts_of
from marketsim.formats.text.files import read_toml
from marketsim.market.settings import Paths
from marketsim.system.errors import InputError, describe, unknown
from marketsim.system.values import Name, Record, TradingDate

FEWEST_DAYS = 7
OWN_KEYS = {"scenario", "fit", "parameters"}  # a study of the repeated game has none of these
Weight = Annotated[float, Field(ge=0, le=1e6)]


class Span(Record):
    """Days that are run as one, from their real opening storage. A number is a whole year."""

    name: Name
    start: TradingDate
    days: Annotated[int, Field(ge=FEWEST_DAYS, le=3660)]

    @model_validator(mode="before")
    @classmethod
    def _named(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return {"name": str(given.get("start", "span"))} | given
        if type(given) is not int or not 1000 <= given <= 9999:
            raise ValueError("expected a year, or a table such as {start = 2024-07-01, days = 28}")
        return {
            "name": str(given),
            "start": date(given, 1, 1),
            "days": 365 + calendar.isleap(given),
        }

    @property
    def last_day(self) -> date:
        return self.start + timedelta(days=self.days - 1)


class Parameter(Record):
    """`scale` is the prior's standard deviation: of the value, or with `log` of its logarithm."""

    scale: Annotated[float, Field(gt=0, le=1e9, strict=True)]
    start: Annotated[float, Field(strict=True)] | None = None
    log: bool = False
    bounds: tuple[Annotated[float, Field(allow_inf_nan=True)], ...] = (-math.inf, math.inf)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if len(self.bounds) != 2 or not self.bounds[0] < self.bounds[1]:
            raise ValueError("bounds: expected [least, most], with the first below the second")
        if self.log and self.scale > 5:
            raise ValueError("scale: on a log scale it is at most 5, which is a factor of 148")
        return self


class Weights(Record):
    price: Weight = 1
    storage: Weight = 1
    thermal: Weight = 1
    prior: Weight = 1


class FitSpec(Record):
    format_version: Literal[1] = 1
    name: Name
    description: str = ""
    scenario: Name
    history: Paths = ()
    fit: Annotated[tuple[Span, ...], Field(min_length=1)]
    test: tuple[Span, ...] = ()
    rounds: Annotated[int, Field(ge=0, le=100, strict=True)] = 4
    leave_out: bool = True
    score_on: Literal["scenario", "search"] = "scenario"
    parameters: Annotated[dict[Name, Parameter], Field(min_length=1, max_length=100)]
    weights: Weights = Weights()
    settings: dict[str, Any] = Field(default_factory=dict)
    search: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class FitStudy:
    path: Path
    spec: FitSpec
    settings: dict[str, Any]  # by dotted key, for every run
    search: dict[str, Any]  # likewise, and only while searching

    @property
    def spans(self) -> tuple[Span, ...]:
        return (*self.spec.fit, *self.spec.test)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, {cause}")


def built_in() -> dict[str, Path]:
    root = Path(str(resources.files("marketsim.scenarios"))) / "studies"
    return {path.stem: path for path in sorted(root.glob("*.toml"))}


def locate_study(study: str | Path) -> Path:
    """The file of a study of either kind, given its path or a built-in name."""
    path = Path(study)
    if path.is_file() or path.suffix:
        return path
    if str(study) not in built_in():
        raise InputError(unknown("study", str(study), built_in()) + " (or give a TOML file)")
    return built_in()[str(study)]


def is_fit_study(path: Path) -> bool:
    """Whether a study is of this kind, rather than one of the repeated game."""
    return bool(OWN_KEYS & read_toml(path, newest_version=1).keys())


def read_fit_study(path: Path) -> FitStudy:
    """Paths in the file are relative to its folder."""
    content: dict[str, Any] = {"name": path.stem} | read_toml(path, newest_version=1)
    if isinstance(content.get("parameters"), dict):
        content["parameters"] = _by_dotted_key(content["parameters"])
    try:
        spec = FitSpec.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}, {describe(error, FitSpec)}") from None

    study = FitStudy(
        path, spec, dotted(spec.settings, path.parent), dotted(spec.search, path.parent)
    )
    _check_spans(study)
    _check_keys(study)
    return study


def _by_dotted_key(table: Mapping[str, Any], above: str = "") -> dict[str, Any]:
    """TOML makes nested tables of a dotted key, unless the whole of it is in quotes."""
    found: dict[str, Any] = {}
    for name, value in table.items():
        key = name
        if above:
            key = f'{above}."{name}"' if "." in name else f"{above}.{name}"
        if isinstance(value, dict) and any(isinstance(each, dict) for each in value.values()):
            found |= _by_dotted_key(value, key)
        else:
            found[key] = value
    return found


def _check_spans(study: FitStudy) -> None:
    for one, other in combinations(study.spans, 2):
        # A span that was left out, or kept for a test, would then have been seen after all.
        if one.start <= other.last_day and other.start <= one.last_day:
            raise study.error(f"fit and test: the spans {one.name} and {other.name} share days")
        if one.name == other.name:
            raise study.error(f"fit and test: two spans are named {one.name}")
    weights = study.spec.weights
    if not (weights.price or weights.storage or weights.thermal):
        raise study.error("weights: with price, storage and thermal all 0, nothing is fitted")


def _check_keys(study: FitStudy) -> None:
    parameters = study.spec.parameters
    tables = {"settings": study.settings, "search": study.search, "parameters": parameters}
    homes = {"run.start": "fit", "run.days": "fit", "history.folders": "history"}
    for table, keys in tables.items():
        for key in keys:
            if key in homes:
                raise study.error(f"{table}.{key}: it would be overridden, so give `{homes[key]}`")
    for key in parameters:
        parts = parts_of(key)
        for held in map(parts_of, study.search):
            if held == parts[: len(held)]:
                raise study.error(f"search.{'.'.join(held)}: it is a parameter too")
