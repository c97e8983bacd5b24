"""The settings that are fitted, and how a point of the search becomes their values."""

import inspect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from marketsim.formats.scenario.fit_study import Parameter
from marketsim.formats.scenario.settings import parts_of
from marketsim.market.scenario import Scenario
from marketsim.market.strategies import build
from marketsim.studies.fit.search import Point
from marketsim.system.errors import InputError, unknown
from marketsim.system.values import Floats

DIGITS = 6  # values are run just as they are written


@dataclass(frozen=True)
class Axis:
    """value = start + scale z, or on a log scale start exp(scale z)."""

    key: str
    start: float
    prior: Parameter
    siblings: tuple[Any, ...] | None  # the list that it is in, if its key ends with a position

    def value(self, z: float) -> float:
        if z == 0:
            return self.start
        moved = self.prior.scale * z
        value = self.start * math.exp(moved) if self.prior.log else self.start + moved
        least, most = self.prior.bounds
        # A point is rounded, so one that is meant to be on a bound is a hair to either side.
        for bound in (least, most):
            if abs(self.distance(bound) - z) < 1e-6:
                return bound
        return min(max(float(f"{value:.{DIGITS}g}"), least), most)

    def distance(self, value: float) -> float:
        """The z of a value."""
        if not self.prior.log:
            return (value - self.start) / self.prior.scale
        ratio = value / self.start
        return math.log(ratio) / self.prior.scale if ratio > 0 else -math.inf


@dataclass(frozen=True)
class Parameters:
    axes: tuple[Axis, ...]

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the most that each part of a point may be."""
        ends = np.array([[axis.distance(end) for end in axis.prior.bounds] for axis in self.axes])
        return ends.min(axis=1), ends.max(axis=1)

    def values(self, point: Point) -> dict[str, float]:
        return {axis.key: axis.value(z) for axis, z in zip(self.axes, point, strict=True)}

    def settings(self, point: Point) -> dict[str, Any]:
        """As overrides of the scenario, in which a list is given whole."""
        found: dict[str, Any] = {}
        for axis, value in zip(self.axes, self.values(point).values(), strict=True):
            if axis.siblings is None:
                found[axis.key] = value
            else:
                key, _, position = axis.key.rpartition(".")
                found.setdefault(key, list(axis.siblings))[int(position)] = value
        return found


def axis_of(key: str, prior: Parameter, scenarios: list[Scenario]) -> Axis:
    """`scenarios` are those of the spans, and give the start if the study does not."""
    parts = parts_of(key)
    siblings = None
    if parts[-1].isdecimal():
        siblings = _setting(scenarios[0], parts[:-1])
        if not isinstance(siblings, list | tuple) or int(parts[-1]) >= len(siblings):
            raise InputError(f"{'.'.join(parts[:-1])} has no item {parts[-1]}; the first is 0")
        siblings = tuple(siblings)
    start = prior.start
    if start is None:
        own = [_setting(scenario, parts) for scenario in scenarios]
        if type(own[0]) not in (int, float):
            raise InputError("the scenario has no number for it, so check the key or give a start")
        if any(value != own[0] for value in own):
            raise InputError("the scenario's value changes with the date, so give a start")
        start = float(own[0])
    least, most = prior.bounds
    if not least <= start <= most:
        raise InputError(f"it starts at {start:g}, which is outside its bounds")
    if prior.log and start == 0:
        raise InputError("on a log scale it cannot start at 0")
    return Axis(key, start, prior, siblings)


def _setting(scenario: Scenario, parts: list[str]) -> Any:
    """Its value, which for a strategy's option may be the default. None if there is none."""
    content: Any = scenario.settings.model_dump(mode="json")
    if parts[0] == "strategies" and len(parts) > 2:
        options = inspect.signature(type(build(scenario, parts[1]))).parameters
        given = content["strategies"].get(parts[1], {})
        content["strategies"][parts[1]] = {k: v.default for k, v in options.items()} | given
    for part in parts:
        if isinstance(content, list | tuple) and part.isdecimal() and int(part) < len(content):
            content = content[int(part)]
        elif not isinstance(content, dict):
            return None
        elif part not in content:
            raise InputError(unknown("setting", part, content))
        else:
            content = content[part]
    return content
