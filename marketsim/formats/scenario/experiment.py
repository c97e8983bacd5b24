"""Reads an experiment's TOML file. docs/experiments.md describes it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from itertools import product
from math import prod
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from marketsim.formats.scenario.settings import dotted, flattened, pinned
from marketsim.formats.text.files import read_toml
from marketsim.formats.text.origins import shown
from marketsim.system.errors import InputError, describe, unknown
from marketsim.system.values import Fraction, Name, Price, Record, TradingDate, TradingPeriod

BASE = "base"
MOST_VARIANTS, MOST_SEEDS = 1000, 10_000
Seed = Annotated[int, Field(ge=0, lt=2**63, strict=True)]


class Perturbation(Record):
    """The defaults are Zhi et al.'s. Their three times of day are 08:00, 13:00 and 20:00."""

    node: Name
    draws: Annotated[int, Field(ge=2, le=10_000)] = 40
    sd: Annotated[float, Field(gt=0, le=0.5)] = 0.025
    correlation: Fraction = 0.4  # between islands
    periods: Annotated[tuple[TradingPeriod, ...], Field(min_length=1)] = (17, 27, 41)


class Spec(Record):
    format_version: Literal[1] = 1
    name: Name
    description: str = ""
    scenario: Name | None = None
    cases: tuple[Name, ...] | None = None  # real ones, in place of a scenario and its seeds
    start: TradingDate | None = None
    days: Annotated[int, Field(ge=1, le=36_600)] | None = None
    seeds: Annotated[tuple[Seed, ...], Field(min_length=1)] = tuple(range(10))
    learning_days: Annotated[int, Field(ge=0, le=3660)] = 28
    reference: Literal["at-cost", "benchmark", "none"] = "at-cost"
    benchmark: dict[Literal["risk", "iterations", "years", "blocks"], float] = Field(
        default_factory=dict
    )
    spike_price: Price = 500
    perturbation: Perturbation | None = None
    show: tuple[Name, ...] = ()
    metrics: dict[Name, Name] = Field(default_factory=dict)
    settings: dict[str, Any] = Field(default_factory=dict)
    variants: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Variant:
    settings: dict[str, Any]  # by dotted key, on top of the base's
    against: str | None  # the variant that it is compared with


@dataclass(frozen=True)
class Experiment:
    path: Path
    spec: Spec
    settings: dict[str, Any]  # the base's
    variants: dict[str, Variant]  # the base first

    def error(self, cause: str) -> InputError:
        return InputError(f"{shown(self.path)}, {cause}")


def built_in() -> dict[str, Path]:
    root = Path(str(resources.files("marketsim.scenarios"))) / "experiments"
    return {path.stem: path for path in sorted(root.glob("*.toml"))}


def read_experiment(
    source: str | PathLike[str], changes: Mapping[str, Any] | None = None
) -> Experiment:
    """`changes` replaces top-level keys, but for `settings`, to which it adds."""
    path, changes = Path(source), dict(changes or {})
    if not path.is_file():
        if str(source) not in built_in():
            raise InputError(
                unknown("experiment", str(source), built_in()) + " (or give a TOML file)"
            )
        path = built_in()[str(source)]
    place = shown(path)
    added = {key: pinned(key, v, Path()) for key, v in changes.pop("settings", {}).items()}
    content = {"name": path.stem} | read_toml(path, newest_version=1) | changes
    if type(count := content.get("seeds")) is int:
        if not 1 <= count <= MOST_SEEDS:
            raise InputError(
                f"{place}, seeds: expected 1 to {MOST_SEEDS:,}, or a list (found {count})"
            )
        content["seeds"] = tuple(range(count))
    try:
        spec = Spec.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{place}, {describe(error, Spec)}") from None

    variants = {BASE: Variant({}, None)}
    for name, table in [*spec.variants.items(), *_grid(place, spec.grid)]:
        if name in variants:
            raise InputError(f"{place}, variants: the name {name!r} is taken")
        given = {key: value for key, value in table.items() if key != "against"}
        variants[name] = Variant(dotted(given, path.parent), str(table.get("against", BASE)))
    experiment = Experiment(path, spec, dotted(spec.settings, path.parent) | added, variants)
    _check(experiment)
    return experiment


def _grid(path: Path, table: Mapping[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    axes = flattened(table)
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"{path}, grid.{key}: expected a list of values to try")
    if (count := prod(map(len, axes.values()))) > MOST_VARIANTS:
        raise InputError(
            f"{path}, grid: it makes {count:,} variants, and the limit is {MOST_VARIANTS:,}"
        )
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values()) if axes]
    return [(", ".join(f"{k}={_spelt(v)}" for k, v in point.items()), point) for point in points]


def _spelt(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def _check(experiment: Experiment) -> None:
    spec, variants, error = experiment.spec, experiment.variants, experiment.error
    if not 1 < len(variants) <= MOST_VARIANTS + 1:
        raise error(f"variants: give 1 to {MOST_VARIANTS:,}, as [variants.NAME] or a [grid]")
    if (spec.scenario is None) == (spec.cases is None):
        raise error("scenario: name one, or else real `cases`")
    if len(set(spec.seeds)) < len(spec.seeds):
        raise error("seeds: one is listed twice, which would narrow the intervals falsely")
    if spec.benchmark and spec.reference != "benchmark":
        raise error('benchmark: these settings need reference = "benchmark"')
    for key, home in (("run.seed", "seeds"), ("run.start", "start"), ("run.days", "days")):
        if key in experiment.settings and getattr(spec, home):
            raise error(f"settings.{key}: it would be overridden, so give `{home}` instead")
    for name, variant in variants.items():
        if variant.against and variant.against not in variants.keys() - {name}:
            others = [other for other in variants if other != name]
            raise error(f"variants.{name}.against: {unknown('variant', variant.against, others)}")
        for key in variant.settings.keys() & {"run.seed", "run.start", "run.days"}:
            raise error(f"variants.{name}.{key}: variants must share their dates and random draws")
    if spec.cases is not None:
        if spec.perturbation is None:
            raise error("cases: they need a [perturbation]")
        usable = {"format_version", "name", "description", "cases", "seeds", "perturbation", "show"}
        for key in sorted(spec.model_fields_set - usable - {"variants", "grid", "settings"}):
            raise error(f"{key}: it is for a scenario, and not for real cases")
        if len(spec.seeds) > 1 and "seeds" in spec.model_fields_set:
            raise error("seeds: real cases are the repeats, so give one seed at most")
