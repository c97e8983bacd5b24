"""The two stages of Young, Poletti and Browne's calibration: behaviour, then the value of water."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from marketsim.formats.scenario.calibration_study import Curve, Study
from marketsim.market.learning import Learning
from marketsim.market.scenario import Era
from marketsim.studies.calibration.spans import Span
from marketsim.studies.game.game import Arena, Game
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.values import Floats, Ints
from marketsim.system.water import fuel_factor
from marketsim.world.streams import stream

FEWEST_POINTS = 4  # for a curve of three parameters
# y, per GWh. At the one end the curve is all but straight; at the other it doubles in 140 GWh.
FLATTEST, STEEPEST = -5e-5, -5e-3


@dataclass(frozen=True)
class Trial:
    """Some days to price. Without `learning`, everyone offers at cost."""

    learning: Learning | None
    days: Ints
    water_value: Floats  # by day of the span, $/MWh


class Pricer:
    """Predicts a span's observations. A half hour has the same seeds in every trial."""

    def __init__(
        self, study: Study, span: Span, workers: int | None, played: Callable[[float], object]
    ) -> None:
        self.study, self.span, self._workers, self._played = study, span, workers, played
        scenario = span.scenario
        eras = [Era(0, scenario.system, scenario.settings.rules), *scenario.eras]
        self._arenas = [_arena(era, study.firms) for era in eras]
        starts = [era.minute for era in scenario.eras]
        self._era = np.searchsorted(starts, span.period * PERIOD_MINUTES, side="right")
        curves = study.strategies.curves
        self.fuel_factor = np.array(  # by day
            [
                fuel_factor(dict(costs), curves.fuel_power, curves.fuel_reference)
                for _, costs in span.fuel_costs.iterrows()
            ]
        )

    def __call__(self, trials: Sequence[Trial]) -> list[tuple[Ints, Floats]]:
        """For each trial, which observations it covers, and prices by (observation, place)."""
        chosen = [self.span.on(trial.days) for trial in trials]
        by_era = [
            self._prices(arena, trials, [rows[self._era[rows] == era] for rows in chosen])
            for era, arena in enumerate(self._arenas)
        ]
        # Half hours are in order of time, as the eras are.
        return [
            self.span.as_observed(rows, np.concatenate([prices[t] for prices in by_era]))
            for t, rows in enumerate(chosen)
        ]

    def _prices(self, arena: Arena, trials: Sequence[Trial], chosen: list[Ints]) -> list[Floats]:
        """For each trial, prices by (chosen half hour, node)."""
        span = self.span
        day = span.day
        nodes = len(arena.system.network.nodes)
        games: list[Game] = []
        found: dict[int, Floats] = {}
        for t, (trial, rows) in enumerate(zip(trials, chosen, strict=True)):
            half_hours = [span.conditions.half_hour(k, trial.water_value[day[k]]) for k in rows]
            if trial.learning is None or not half_hours:
                found[t] = arena.prices_at_cost(half_hours).reshape(-1, nodes)
                continue
            for k, half_hour in zip(rows, half_hours, strict=True):
                rng = stream(self.study.seed, "calibration/games", int(span.period[k]))
                seeds = rng.integers(2**31, size=self.study.games).tolist()
                games += [Game(half_hour, trial.learning, s, self.study.rounds) for s in seeds]
        if games:  # all in one call, since starting the workers takes seconds
            means = self._play(arena, games).reshape(-1, self.study.games, nodes).mean(axis=1)
            learned = [t for t in range(len(trials)) if t not in found]
            ends = np.cumsum([len(chosen[t]) for t in learned])
            found |= zip(learned, np.split(means, ends[:-1]), strict=True)
        return [found[t] for t in range(len(trials))]

    def _play(self, arena: Arena, games: list[Game]) -> Floats:
        done = 0.0

        def progress(share: float) -> None:
            nonlocal done
            self._played((share - done) * len(games))
            done = share

        return arena.prices(games, self._workers, progress)


def _arena(era: Era, firms: Sequence[str] | None) -> Arena:
    """Under an era's owners and rules. Of the `firms` that learn, some may be of other dates."""
    if firms is not None:
        owners = {plant.firm for plant in era.system.plants}
        firms = [firm for firm in firms if firm in owners]
    return Arena(era.system, era.rules, firms)


def spread_out(days: Ints, count: int) -> Ints:
    """At most `count` of some days: the middle one of each of as many equal runs."""
    count = min(count, len(days))
    return days.take(((np.arange(count) + 0.5) * len(days) / count).astype(int))


def score_behaviour(pricer: Pricer, candidates: Sequence[Learning], days: Ints) -> pd.DataFrame:
    """Stage one: each candidate's error on days when water is taken to be worth nothing."""
    free = np.zeros(len(pricer.span.days))
    results = pricer([Trial(learning, days, free) for learning in candidates])
    errors = np.array([(price - pricer.span.observed[rows]).ravel() for rows, price in results])
    table = pd.DataFrame([learning.model_dump() for learning in candidates])
    table = table[list(pricer.study.behaviour.search)]
    return table.assign(bias=errors.mean(axis=1), rmse=np.sqrt((errors**2).mean(axis=1)))


def implied_values(pricer: Pricer, learning: Learning | None, days: Ints) -> pd.DataFrame:
    """Stage two: for each day, the water value that comes closest to its prices."""
    span, values = pricer.span, np.array(pricer.study.water.values, dtype=float)
    results = pricer([Trial(learning, days, np.full(len(span.days), value)) for value in values])
    rows = results[0][0]
    errors = np.array([price - span.observed[rows] for _, price in results])
    best = [
        best_value(values, errors[:, span.observed_day[rows] == day].reshape(len(values), -1))
        for day in days
    ]
    table = span.days.iloc[days][["season", "gap_gwh"]]
    if pricer.study.strategies.curves.fuel_power:
        table = table.assign(fuel_factor=pricer.fuel_factor[days])
    return table.assign(water_value=[value for value, _ in best], rmse=[rmse for _, rmse in best])


def best_value(values: Floats, errors: Floats) -> tuple[float, float]:
    """The value of least RMS error, and that error, if (value, price) errors run straight between.

    Below some value every offer is at its floor of $0, and all do equally well. The highest of
    equals is taken, so that the answer does not depend on how far down the search goes.
    """
    start, step = errors[:-1], np.diff(errors, axis=0)
    length = (step**2).sum(axis=1)
    along = np.divide(-(start * step).sum(axis=1), length, np.ones(len(step)), where=length > 1e-12)
    along = np.clip(along, 0, 1)
    rmse = np.sqrt(((start + along[:, None] * step) ** 2).mean(axis=1))
    k = np.flatnonzero(rmse <= rmse.min() + 1e-6)[-1]
    return float(values[k] + along[k] * (values[k + 1] - values[k])), float(rmse[k])


def fit_curve(gap_gwh: Floats, value: Floats, factor: Floats | float = 1.0) -> Curve:
    """Least squares for (w, y, c) in factor x (w exp(y D) + c). More water is never worth more."""
    # An error of e on the curve is one of factor x e in $/MWh.
    weight = np.broadcast_to(np.square(factor), value.shape)
    on_curve = value / factor

    def given(y: float) -> tuple[float, Curve]:
        shape = np.exp(y * gap_gwh)
        moved = shape - np.average(shape, weights=weight)
        w = 0.0
        if np.ptp(shape):
            w = max(float((weight * moved) @ on_curve / ((weight * moved) @ moved)), 0.0)
        c = float(np.average(on_curve - w * shape, weights=weight))
        return float((weight * (w * shape + c - on_curve) ** 2).sum()), (w, y, c)

    # With y fixed the fit is linear. The error may have several dips in y, so scan before refining.
    scan = np.geomspace(STEEPEST, FLATTEST, 60)
    k = int(np.argmin([given(y)[0] for y in scan]))
    near = scan[max(k - 1, 0)], scan[min(k + 1, len(scan) - 1)]
    best = minimize_scalar(lambda y: given(y)[0], bounds=near, options={"xatol": 1e-10})
    w, y, c = given(float(f"{best.x:.4g}"))[1]
    return float(f"{w:.6g}"), y, round(c, 2)  # as published, so that the file reproduces the run


def fit_seasons(points: pd.DataFrame) -> dict[str, Curve]:
    """A curve for each season in a table of `implied_values`."""
    curves = {}
    for season, rows in points.groupby("season"):
        factor = rows.fuel_factor.to_numpy() if "fuel_factor" in rows else 1.0
        curves[str(season)] = fit_curve(
            rows.gap_gwh.to_numpy(), rows.water_value.to_numpy(), factor
        )
    return curves
