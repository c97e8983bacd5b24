"""Runs a calibration study: fits on one span, predicts every span, and keeps the tables."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from marketsim.formats.output import write_csv
from marketsim.formats.scenario.calibration_study import Curve, Study, read_study
from marketsim.formats.scenario.settings import flattened
from marketsim.market.idle.options import Why, option_notes
from marketsim.market.learning import Learning
from marketsim.studies.calibration import accuracy, fitting
from marketsim.studies.calibration.fitting import Pricer, Trial
from marketsim.studies.calibration.regression import Regression, can_use_gas, predict, regress
from marketsim.studies.calibration.spans import Span, read_span, span_scenario
from marketsim.studies.calibration.storage import study_storage
from marketsim.system.errors import InputError
from marketsim.system.values import LARGEST_PRICE, Floats, Ints
from marketsim.system.water import INDEX_FUELS, water_value

Curves = dict[str, Curve]  # by season
TABLES = ("statistics", "weekly", "prices", "duration", "behaviour", "water_values")


@dataclass(frozen=True)
class Plan:
    """A study with its files read and checked, and the days on which each stage is fitted."""

    study: Study
    spans: list[Span]  # the calibration span first, if there is one
    given: Curves
    behaviour_days: Ints
    water_days: Ints
    notes: list[str]

    @property
    def games(self) -> int:
        study, first = self.study, self.spans[0]
        half_hours = sum(len(span.period) for span in self.spans)
        half_hours += len(first.on(self.behaviour_days)) * len(study.candidates())
        half_hours += len(first.on(self.water_days)) * len(study.water.values)
        return half_hours * study.games


@dataclass(frozen=True)
class Calibration:
    """What was fitted, and how well it predicts. docs/calibration.md describes the tables."""

    study: Study
    learning: Learning
    curves: dict[str, Curves]  # by model
    regression: Regression
    regression_with_gas: Regression
    behaviour: pd.DataFrame
    water_values: pd.DataFrame
    prices: pd.DataFrame
    weekly: pd.DataFrame
    duration: pd.DataFrame
    statistics: pd.DataFrame
    games: int
    notes: list[str]

    @property
    def fitted(self) -> str:
        """The settings as TOML, to paste into a scenario or another study."""
        learning = tomli_w.dumps(self.learning.model_dump(exclude_none=True))
        curves = "".join(f"{season} = {list(c)}\n" for season, c in self.curves["agents"].items())
        given = self.study.strategies.curves
        if given.fuel_power:
            curves += tomli_w.dumps(given.model_dump(include={"fuel_power", "fuel_reference"}))
        return (
            f'[strategies.roth-erev]\nbase = "water-value"\n{learning}\n'
            "# w, y, c in w exp(y D) + c. These values are net of the markups that agents learn.\n"
            f"[strategies.water-value]\n{curves}"
        )

    @property
    def overall(self) -> pd.DataFrame:
        """The statistics of each span's one place, or of the mean of its places."""
        table = self.statistics
        return table[table.node == table.groupby("span").node.transform("last")]

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "command": "calibrate",
            "study": self.study.model_dump(mode="json", by_alias=True),
            "games": self.games,
            "learning": self.learning.model_dump(),
            "curves": self.curves,
            "regression": self.regression,
            "regression_with_gas": self.regression_with_gas,
            "statistics": json.loads(self.overall.to_json(orient="records")),  # NaN becomes null
            "notes": self.notes,
        }

    def write(self, folder: Path) -> None:
        for name in TABLES:
            if len(table := getattr(self, name)):
                write_csv(folder / f"{name}.csv", table, "%.8g")
        (folder / "fitted.toml").write_text(self.fitted, encoding="utf-8")


def read_plan(path: Path) -> Plan:
    study = read_study(path)
    scenarios = [span_scenario(path, settings) for settings in study.spans]
    storage = study_storage(path, study, scenarios)
    spans = [
        read_span(path, study, settings, scenario, storage)
        for settings, scenario in zip(study.spans, scenarios, strict=True)
    ]
    curves = study.strategies.curves
    for span in spans:
        if curves.fuel_power and not span.fuel_costs.columns.isin(INDEX_FUELS).any():
            raise InputError(
                f"{path}, strategies.water-value.fuel_power: span {span.name} has no plant that "
                "runs on gas or coal"
            )
    days, none = spans[0].days, np.zeros(0, dtype=np.intp)
    full = none
    if study.behaviour.search:
        least_gwh = np.percentile(storage.history_gwh, study.behaviour.storage_percentile)
        if not len(full := np.flatnonzero(days.storage_gwh >= least_gwh)):
            raise InputError(
                f"{path}, behaviour.storage_percentile: that is {least_gwh:,.0f} GWh, but span "
                f"{spans[0].name} reaches only {days.storage_gwh.max():,.0f}"
            )
    given: Curves = curves.model_dump(include={"winter", "summer"}, exclude_none=True)
    wanted = {season for span in spans for season in span.days.season} - given.keys()
    water = np.flatnonzero(days.season.isin(wanted)) if study.calibration else none
    water = fitting.spread_out(water, study.water.days)
    for season in sorted(wanted):
        if (days.season.iloc[water] == season).sum() < fitting.FEWEST_POINTS:
            raise InputError(
                f"{path}, strategies.water-value.{season}: give this curve, or a calibration span "
                f"and enough water.days to fit it on {fitting.FEWEST_POINTS} {season} days"
            )
    notes = storage.notes + [note for span in spans for note in span.notes]
    lines = [line for span in spans for line in span.scenario.system.network.lines]
    facts = {
        Why.NO_POLES: not any(line.poles > 1 for line in lines),
        Why.NO_SEARCH: not study.behaviour.search,
        Why.NO_FIT: not len(water),
        Why.NO_METERS: not any(span.generation for span in study.spans),
        Why.NO_FUEL: not curves.fuel_power,
    }
    keys = flattened(study.model_dump(exclude_defaults=True, by_alias=True))
    notes += option_notes("study", list(keys), facts)
    return Plan(study, spans, given, fitting.spread_out(full, study.behaviour.days), water, notes)


def describe_study(path: Path) -> list[str]:
    """What a study is understood to be. Every file is read, and no game is played."""
    plan = read_plan(path)
    lines = [f"{plan.study.name}: a calibration study of {plan.games:,} games"]
    for settings, span in zip(plan.study.spans, plan.spans, strict=True):
        role = "Calibration" if settings is plan.study.calibration else "Validation"
        lines.append(
            f"  {role} on {span.name}: {len(span.days)} days from {settings.start} in "
            f"{settings.scenario}, with {'half-hourly' if span.observed_period[0] else 'daily'} "
            f"prices for {', '.join(span.places)}"
        )
    return lines + [f"Note: {note}" for note in plan.notes]


def run_plan(
    plan: Plan, workers: int | None = None, progress: Callable[[float], object] | None = None
) -> Calibration:
    study, total, done = plan.study, plan.games, 0.0

    def played(games: float) -> None:
        nonlocal done
        done += games
        if progress:
            progress(min(done / total, 1.0))

    pricers = [Pricer(study, span, workers, played) for span in plan.spans]
    notes = list[str]()
    # Everything that is fitted sees the first span alone.
    learning, behaviour = _fit_behaviour(plan, pricers[0], notes)
    curves, water_values = _fit_water(plan, pricers[0], learning, notes)
    regressions = {}
    if study.calibration:
        regressions["regression"] = regress(plan.spans[0])
        if can_use_gas(plan.spans):
            regressions["regression_with_gas"] = regress(plan.spans[0], with_gas=True)
    prices = pd.concat(
        [_predict(pricer, learning, curves, regressions) for pricer in pricers], ignore_index=True
    )
    for span in plan.spans[1:] if len(water_values) else ():
        notes += _beyond_the_fit(span, water_values)
    weekly = accuracy.weekly_means(prices)
    return Calibration(
        study,
        learning,
        curves,
        regressions.get("regression", {}),
        regressions.get("regression_with_gas", {}),
        behaviour,
        water_values,
        prices,
        weekly,
        accuracy.duration_curves(prices),
        accuracy.statistics(weekly),
        total,
        notes + plan.notes,
    )


def _fit_behaviour(plan: Plan, pricer: Pricer, notes: list[str]) -> tuple[Learning, pd.DataFrame]:
    if not len(plan.behaviour_days):
        return plan.study.strategies.learning, pd.DataFrame()
    candidates = plan.study.candidates()
    scores = fitting.score_behaviour(pricer, candidates, plan.behaviour_days)
    best = candidates[int(scores.rmse.argmin())]
    days = [str(day.date()) for day in pricer.span.days.index[plan.behaviour_days]]
    notes.append(f"Behaviour was fitted on {', '.join(days)}.")
    for key, values in plan.study.behaviour.search.items():
        if len(set(values)) > 2 and getattr(best, key) in (min(values), max(values)):
            notes.append(f"The best {key}, {getattr(best, key):g}, is at the edge of the search.")
    return best, scores.sort_values("rmse", kind="stable", ignore_index=True)


def _fit_water(
    plan: Plan, pricer: Pricer, learning: Learning, notes: list[str]
) -> tuple[dict[str, Curves], pd.DataFrame]:
    if not len(plan.water_days):
        return {"agents": plan.given}, pd.DataFrame()
    curves, tables, values = {}, [], plan.study.water.values
    for model, behaviour in (("agents", learning), ("at_cost_refitted", None)):
        whose = "the learning agents" if behaviour else "offers at cost"
        points = fitting.implied_values(pricer, behaviour, plan.water_days)
        curves[model] = plan.given | fitting.fit_seasons(points)
        for season in points.season.unique():
            if curves[model][season][1] in (fitting.FLATTEST, fitting.STEEPEST):
                notes.append(f"For {whose}, y of the {season} curve is at the edge of its range.")
        tables.append(points.reset_index().assign(model=model))
        if edge := int(points.water_value.isin([values[0], values[-1]]).sum()):
            notes.append(
                f"For {whose}, the best water value is at the edge of the search on {edge} of "
                f"{len(points)} days."
            )
    return curves, pd.concat(tables, ignore_index=True)


def _values(pricer: Pricer, curves: Curves) -> Floats:
    """Water's value on each day, in $/MWh."""
    span = pricer.span
    value = np.zeros(len(span.days))
    for season, curve in curves.items():
        days = (span.days.season == season).to_numpy()
        value[days] = water_value(curve, span.days.gap_gwh.to_numpy()[days])
    value *= pricer.fuel_factor
    return np.clip(value, -LARGEST_PRICE, LARGEST_PRICE)


def _predict(
    pricer: Pricer,
    learning: Learning,
    curves: dict[str, Curves],
    regressions: dict[str, Regression],
) -> pd.DataFrame:
    span, every = pricer.span, np.arange(len(pricer.span.days))
    value = _values(pricer, curves["agents"])
    trials = {"agents": Trial(learning, every, value), "at_cost": Trial(None, every, value)}
    if refitted := curves.get("at_cost_refitted"):
        trials["at_cost_refitted"] = Trial(None, every, _values(pricer, refitted))
    results = pricer(list(trials.values()))
    prices = {accuracy.OBSERVED: span.observed}
    prices |= {model: price for model, (_, price) in zip(trials, results, strict=True)}
    prices |= {model: predict(span, lines) for model, lines in regressions.items()}
    days = span.days.assign(water_value=value)
    if pricer.study.strategies.curves.fuel_power:
        days["fuel_factor"] = pricer.fuel_factor
    if "regression_with_gas" in regressions:
        days["gas_cost"] = span.fuel_costs["gas"].to_numpy()
    rows = days.iloc[span.observed_day].reset_index()
    rows.insert(0, "span", span.name)
    period = pd.Series(span.observed_period, dtype="Int64")
    rows.insert(2, "trading_period", period.where(period > 0))
    return pd.concat(
        rows.assign(node=place, **{name: price[:, k] for name, price in prices.items()})
        for k, place in enumerate(span.places)
    )


def _beyond_the_fit(span: Span, water_values: pd.DataFrame) -> list[str]:
    lowest = span.days.season.map(water_values.groupby("season").gap_gwh.min())
    if not (drier := int((span.days.gap_gwh < lowest).sum())):
        return []
    return [
        f"{span.name}: on {drier} of {len(span.days)} days the lakes are lower than on any day to "
        "which that season's curve was fitted, so the water value is extrapolated."
    ]
