"""A span of history as half hours to simulate, beside the prices that were observed in them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from marketsim.formats.emi.observed import INDEX, NATIONAL, WHOLE_DAY, Prices, read_prices
from marketsim.formats.scenario.calibration_study import SpanSettings, Study, find_files
from marketsim.formats.scenario.folder import load_scenario
from marketsim.formats.scenario.idle import find_idle
from marketsim.market.idle.notes import notes_of, says_idle
from marketsim.market.idle.use import Call
from marketsim.market.scenario import Scenario
from marketsim.studies.calibration.conditions import Conditions, read_conditions
from marketsim.studies.calibration.storage import Storage
from marketsim.system.calendar import period_of, periods_in
from marketsim.system.errors import InputError, unknown
from marketsim.system.values import Floats, Ints
from marketsim.system.water import WINTER_MONTHS


@dataclass(frozen=True)
class Span:
    """An observation is a day's price, or a half hour's, at every place that is compared."""

    name: str
    scenario: Scenario
    days: pd.DataFrame  # by trading date: week, season, storage_gwh, gap_gwh
    places: list[str]
    weights: Floats  # (node, place)
    observed: Floats  # (observation, place), $/MWh
    observed_day: Ints  # (observation,): a row of `days`
    observed_period: Ints  # (observation,): its trading period, or 0 for a day
    period: Ints  # (half hour,)
    observation: Ints  # (half hour,): the one that it is compared with
    conditions: Conditions
    fuel_costs: pd.DataFrame  # by day and fuel: the least $/MWh at which any plant runs on it
    notes: list[str]

    @property
    def day(self) -> Ints:
        return self.observed_day[self.observation]

    def on(self, days: Ints) -> Ints:
        """The half hours of some days."""
        return np.flatnonzero(np.isin(self.day, days))

    def as_observed(self, half_hours: Ints, price: Floats) -> tuple[Ints, Floats]:
        """From (half hour, node) prices, the observations they cover and (observation, place)."""
        means = pd.DataFrame(price @ self.weights).groupby(self.observation[half_hours]).mean()
        return means.index.to_numpy(), means.to_numpy()


def read_span(
    path: Path, study: Study, settings: SpanSettings, scenario: Scenario, storage: Storage
) -> Span:
    """Pair a span's observed prices with the half hours of its scenario that stand for them."""
    where = f"span {settings.name}"
    notes: list[str] = []
    if settings.prices:
        files = find_files(path, f"{where}, prices", *settings.prices)
        source = str(files[0])
        prices = read_prices(files, {name.upper() for name in settings.nodes.values()})
    else:
        source = f"{path}, {where}, history"
        prices = _real_prices(source, scenario, [name.upper() for name in settings.nodes.values()])
    series = settings.nodes or {name: name for name in prices.table.columns}
    places, weights = _places(f"{path}, {where}, nodes", scenario, list(series))

    wanted = list(_wanted(settings, [0] if prices.daily else sorted(study.periods)))
    table = prices.table.reindex(wanted)[[name.upper() for name in series.values()]]
    if (gaps := table.isna().any(axis=1)).all():
        raise InputError(f"{source}: it has no prices for the days of {where}")
    if gaps.any():
        unit = "days" if prices.daily else "half hours"
        notes.append(
            f"{gaps.sum():,} of {len(gaps):,} {unit} lack a price and are left out, "
            f"the first on {table.index[gaps][0][0]}."
        )
    notes += [f"{first} to {last} is left out, as asked." for first, last in settings.skip]
    table = table[~gaps]
    dates, observed_day = np.unique(table.index.get_level_values(0), return_inverse=True)
    pairs = [
        (period_of(day, number), k)
        for k, (day, period) in enumerate(table.index)
        for number in ([period] if period else sorted(study.periods))
        if number <= periods_in(day)
    ]
    if len({k for _, k in pairs}) < len(table):
        raise InputError(f"{path}, periods: some days of {where} have none of these")
    period, observation = np.array(pairs, dtype=np.intp).T
    days = _days(settings, pd.DatetimeIndex(dates, name="trading_date"), storage)
    if days.week.nunique() < 2:
        raise InputError(f"{source}: {where} needs prices in at least two weeks")
    generation = find_files(path, f"{where}, generation", *settings.generation)
    conditions = read_conditions(path, study, settings, scenario, generation, period, notes)
    fuels = [plant.fuel for plant in scenario.system.plants]
    least_cost = pd.DataFrame(conditions.cost.T).groupby(fuels).min().T
    notes = sorted(dict.fromkeys([*scenario.notes, *notes]), key=says_idle)  # the data's first
    return Span(
        settings.name,
        scenario,
        days,
        places,
        weights,
        table.to_numpy(),
        observed_day,
        table.index.get_level_values(1).to_numpy(),
        period,
        observation,
        conditions,
        least_cost.groupby(observed_day[observation]).mean(),
        [f"{settings.name}: {note}" for note in notes],
    )


def _real_prices(where: str, scenario: Scenario, names: list[str]) -> Prices:
    """The history's prices at some nodes. By default, the national series, or else every node's.

    If any of them is daily, the others become daily too, on the days for which they are complete.
    """
    if "prices" not in scenario.real:
        raise InputError(f"{where}: it has no prices for these days; name files of prices")
    rows = scenario.real["prices"]
    rows = rows.assign(node=rows.node.str.upper(), trading_date=rows.trading_date.dt.date)
    known = sorted(set(rows.node))
    for name in names:
        if name not in known:
            raise InputError(f"{where}: {unknown('price series', name, known)}")
    default = [NATIONAL] if NATIONAL in known else known
    rows = rows[rows.node.isin(names or default)]
    if (rows.trading_period == WHOLE_DAY).any():
        days = rows.groupby(["trading_date", "node"], as_index=False).agg(
            price=("price", "mean"), count=("price", "size"), last=("trading_period", "max")
        )
        complete = (days["last"] == WHOLE_DAY) | (
            days["count"] == days.trading_date.map(periods_in)
        )
        rows = days[complete].assign(trading_period=WHOLE_DAY)
    table = rows.pivot(index=list(INDEX), columns="node", values="price")
    return Prices(table.reindex(columns=list(dict.fromkeys(names or default))))


def span_scenario(path: Path, settings: SpanSettings) -> Scenario:
    """The scenario on a span's days, with its history or its files of demand."""
    where = f"span {settings.name}"
    beside = path.parent / settings.scenario
    overrides: dict[str, object] = {
        "run.start": settings.start,
        "run.days": (settings.end - settings.start).days + 1,
        "outages.forced": False,
        "demand.smooth": False,
    }
    if settings.history:
        overrides["history.folders"] = find_files(path, f"{where}, history", *settings.history)
        overrides["rules.reserve"] = False  # the game has none: fleet.reserve_share stands in
    elif settings.demand:
        overrides["demand.files"] = find_files(path, f"{where}, demand", *settings.demand)
    elif settings.generation:
        overrides["demand.files"] = find_files(path, f"{where}, generation", *settings.generation)
    source = beside if beside.exists() else settings.scenario
    try:
        scenario = load_scenario(source, overrides, clock=False)
    except InputError as error:
        raise InputError(f"{path}, {where}: {error}") from None
    idle = find_idle(source, {}, scenario, Call("calibrate", fixed=tuple(overrides)))
    scenario = replace(scenario, notes=(*scenario.notes, *notes_of(idle)))
    # The scenario says of each demand file how it was read, and a year has twelve alike.
    alike = [note for note in scenario.notes if note.startswith("Demand is ")]
    if len({note.partition(" (")[2] for note in alike}) == 1 < len(alike):
        one = alike[0].replace(" (", f" and {len(alike) - 1} more (", 1)
        return replace(scenario, notes=(one, *(n for n in scenario.notes if n not in alike)))
    return scenario


def _places(where: str, scenario: Scenario, names: Sequence[str]) -> tuple[list[str], Floats]:
    """Each place is a node, or the nation: the simple mean of all priced nodes."""
    network = scenario.system.network
    known = {NATIONAL: (NATIONAL, network.priced)}
    known |= {
        network.nodes[n].name.upper(): (network.nodes[n].name, np.array([n]))
        for n in network.priced
    }
    weights = np.zeros((len(network.nodes), len(names)))
    for k, name in enumerate(names):
        if name.upper() not in known:
            cause = unknown("node", name, [place for place, _ in known.values()])
            hint = 'Pair nodes with series of prices, as in nodes = { OTA = "OTA2201" }'
            raise InputError(
                f"{where}: {cause.rstrip('.')}{'' if cause[-1] == '?' else '.'} {hint}"
            )
        nodes = known[name.upper()][1]
        weights[nodes, k] = 1 / len(nodes)
    return [known[name.upper()][0] for name in names], weights


def _wanted(settings: SpanSettings, periods: Sequence[int]) -> Iterator[tuple[date, int]]:
    for day in pd.date_range(settings.start, settings.end).date:
        if not settings.skips(day):
            yield from ((day, period) for period in periods if period <= periods_in(day))


def _days(settings: SpanSettings, dates: pd.DatetimeIndex, storage: Storage) -> pd.DataFrame:
    # Days left over at the end join the last week, so that a year has 52.
    start, last_week = pd.Timestamp(settings.start), ((settings.end - settings.start).days - 6) // 7
    week = np.minimum((dates - start).days // 7, last_week)
    gap_gwh = storage.gap_gwh(dates)
    columns = {
        "week": start + pd.to_timedelta(7 * week, unit="D"),
        "season": np.where(dates.month.isin(WINTER_MONTHS), "winter", "summer"),
        "storage_gwh": storage.gwh[dates].to_numpy(),
        "gap_gwh": gap_gwh,
    }
    return pd.DataFrame(columns, index=dates)
