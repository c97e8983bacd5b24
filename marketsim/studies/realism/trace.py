"""The few series of a run that are scored, from the clock's events or from results on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from marketsim.clearing.auction import join
from marketsim.formats.history.matching import THERMAL
from marketsim.formats.results import pairs
from marketsim.formats.results.pairs import DAY, PERIOD
from marketsim.market.events import Event, Settled
from marketsim.market.scenario import Scenario
from marketsim.market.stores.lakes import LakeLevel
from marketsim.studies.realism.stacks import MEASURES, steepness
from marketsim.system.calendar import PERIOD_HOURS, label
from marketsim.system.values import Floats

BUFFER_PERIODS = 96


@dataclass(frozen=True)
class Trace:
    """Each table has a row for each trading date and period of the run."""

    price: pd.DataFrame  # $/MWh, by node
    load_mwh: "pd.Series[float]"  # by node, over the whole run
    stored_gwh: pd.DataFrame  # by lake, as the period ends
    thermal_mw: pd.DataFrame  # by plant that burns gas, coal or diesel
    flow_mw: pd.DataFrame  # by DC line
    stack: pd.DataFrame  # the `MEASURES` of the offers' steepness


def thermal_plants(scenario: Scenario) -> list[str]:
    return [plant.name for plant in scenario.system.plants if plant.fuel in THERMAL]


def _links(scenario: Scenario) -> list[str]:
    return [line.name for line in scenario.system.network.lines if line.kind == "DC"]


def _index(scenario: Scenario) -> pd.MultiIndex:
    days, numbers = zip(*map(label, scenario.periods), strict=True)
    levels = [np.array(days, dtype="datetime64[s]"), np.array(numbers, dtype=np.int32)]
    return pd.MultiIndex.from_arrays(levels, names=[DAY, PERIOD])


def _going_price(price: Floats, load_mw: Floats) -> Floats:
    """By period: the mean of the nodes' prices, weighted by their loads."""
    weights = np.maximum(load_mw, 0) + 1e-12  # with no load, it is the plain mean
    going: Floats = np.average(price, axis=1, weights=weights)
    return going


class Tracer:
    """Observes the clock. It costs far less than a `Recorder`, and writes nothing."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._waiting: list[Settled] = []
        self._parts: list[tuple[Floats, ...]] = []

    def __call__(self, event: Event) -> None:
        if isinstance(event, Settled):
            self._waiting.append(event)
            if len(self._waiting) == BUFFER_PERIODS:
                self._reduce()

    def _reduce(self) -> None:
        events = self._waiting
        system = self._scenario.system
        settlements = [event.settlement for event in events]
        price = np.array([each.price for each in settlements])[:, system.network.priced]
        load_mw = np.array([each.load_mw for each in settlements])[:, system.network.priced]
        output_mw = np.array([each.output_mw for each in settlements])
        flow_mw = np.array([each.flow_mw for each in settlements])
        stored_mwh = np.zeros((len(events), 0))
        if system.lakes:
            stored_mwh = np.array([event.level(LakeLevel).stored_mwh for event in events])
        offers = join([event.offers for event in events]).reshape(len(events), -1)
        left_mw = np.array([event.after_cuts_mw.ravel() for event in events])
        stack = steepness(left_mw, offers.price, offers.slope, _going_price(price, load_mw))
        self._parts.append((price, load_mw, stored_mwh / 1000, output_mw, flow_mw, stack))
        self._waiting = []

    def trace(self) -> Trace:
        """Once the run has ended."""
        if self._waiting:
            self._reduce()
        scenario = self._scenario
        system = scenario.system
        index = _index(scenario)
        price, load_mw, stored_gwh, output_mw, flow_mw, stack = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        nodes = list(system.network.priced_names)
        lines = [line.name for line in system.network.lines]
        return Trace(
            price=pd.DataFrame(price, index, nodes),
            load_mwh=pd.Series(load_mw.sum(axis=0) * PERIOD_HOURS, nodes),
            stored_gwh=pd.DataFrame(stored_gwh, index, [lake.name for lake in system.lakes]),
            thermal_mw=pd.DataFrame(output_mw, index, system.fleet.names)[thermal_plants(scenario)],
            flow_mw=pd.DataFrame(flow_mw, index, lines)[_links(scenario)],
            stack=pd.DataFrame(stack, index, MEASURES),
        )


def read_trace(folder: Path, scenario: Scenario) -> Trace:
    """From the results of a run of this scenario. Large tables are read a piece at a time."""
    index = _index(scenario)

    def wide(table: str, name: str, value: str, names: list[str]) -> pd.DataFrame:
        if not names:
            return pd.DataFrame(index=index)
        return pairs.read_wide(folder / f"{table}.parquet", name, value).reindex(index)[names]

    nodes = list(scenario.system.network.priced_names)
    lakes = [lake.name for lake in scenario.system.lakes]
    price = wide("prices", "node", "price", nodes)
    load_mw = wide("prices", "node", "load_mw", nodes)
    going = _going_price(price.to_numpy(), load_mw.to_numpy())
    return Trace(
        price=price,
        load_mwh=load_mw.sum() * PERIOD_HOURS,
        stored_gwh=wide("storage", "lake", "stored_gwh", lakes),
        thermal_mw=wide("dispatch", "plant", "mw", thermal_plants(scenario)),
        flow_mw=wide("flows", "line", "flow_mw", _links(scenario)),
        stack=pd.DataFrame(_read_stacks(folder, index, going), index, MEASURES),
    )


def _read_stacks(folder: Path, index: pd.MultiIndex, going: Floats) -> Floats:
    found = np.full((len(index), len(MEASURES)), np.nan)
    for bands in _whole_periods(folder / "offers.parquet"):
        period = index.get_indexer(pd.MultiIndex.from_frame(bands[[DAY, PERIOD]]))
        periods, first, row = np.unique(period, return_index=True, return_inverse=True)
        column = np.arange(len(row)) - first[row]
        slope = (bands["end_price"] - bands["price"]) / bands["mw"]
        table = np.zeros((3, len(periods), column.max() + 1))
        table[:, row, column] = [bands["after_cuts_mw"], bands["price"], slope]
        found[periods] = steepness(table[0], table[1], table[2], going[periods])
    return found


def _whole_periods(path: Path) -> Iterator[pd.DataFrame]:
    """Pieces of the table of offers, which is in order of time, that split no period."""
    columns = [DAY, PERIOD, "mw", "price", "end_price", "after_cuts_mw"]
    held = None
    with pq.ParquetFile(path) as file:
        for batch in file.iter_batches(pairs.BATCH_ROWS, columns=columns, use_threads=False):
            rows = pd.concat([held, batch.to_pandas(date_as_object=False)])
            in_last = (rows[DAY] == rows[DAY].iloc[-1]) & (rows[PERIOD] == rows[PERIOD].iloc[-1])
            held = rows[in_last]
            if not in_last.all():
                yield rows[~in_last]
    if held is not None:
        yield held
