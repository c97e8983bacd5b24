"""Streams a run's events to disk, about a day at a time. docs/results.md lists the tables."""

from collections import Counter
from functools import reduce
from itertools import repeat
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from marketsim.clearing.auction import Auctions, Outcome, join
from marketsim.clearing.setters import find_setters
from marketsim.formats.results import columns
from marketsim.formats.results.columns import Columns, Key, Keys
from marketsim.formats.results.files import Files
from marketsim.formats.text.formulas import guarded
from marketsim.market.book import Decisions, Submissions
from marketsim.market.events import Cleared, Event, Settled
from marketsim.market.scenario import Era, Scenario
from marketsim.market.settlement import profit
from marketsim.system.assets import CHARGING, Plant
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES, label
from marketsim.system.offers import Stacks, fill
from marketsim.system.reserve import PRODUCT_NAMES
from marketsim.system.values import Floats, Ints, minutes

KINDS = ("long", "short", "dispatch", "ex-post", "day-ahead")
OFFERED = ("mw", "price", "end_price", "after_cuts_mw")  # columns that repeat a great deal
BUFFER_BANDS = 600_000  # a day of clearings on 19 nodes
BUFFER_PERIODS = 200  # their tables are small, and each write has a fixed cost


class Recorder:
    def __init__(self, folder: Path, scenario: Scenario) -> None:
        self.system, self.rules = scenario.system, scenario.settings.rules
        self.start = scenario.span[0]
        network, plants = self.system.network, self.system.plants
        self._nodes = [node.name for node in network.nodes]
        self._priced = network.priced_names
        self._labels = {
            "node": columns.names(self._priced),
            "line": columns.names([line.name for line in network.lines]),
            "plant": columns.names(self.system.fleet.names),
            "island": columns.names(scenario.islands),
        }
        self.files = Files(folder)
        self.files.append_csv([["trading_date", "trading_period", "node", "price"]])
        nothing = np.zeros(0, dtype=np.intp)
        none = Submissions(self.start, nothing, nothing, Stacks.empty(0, self.rules.bands))
        self._write_offers("offer_history", [none])  # so that the files exist, even if empty
        self._write_offers("rejections", [none], [])
        self._cleared: list[Cleared] = []
        self._settled: list[Settled] = []
        self._decided: list[Decisions] = []
        self._held = 0
        twins = {plant.name for plant in plants if plant.fuel == CHARGING}
        self._consumers = np.array([bid.name not in twins for bid in self.system.bids])
        self._offered = np.zeros(
            ((scenario.span[1] - self.start) // PERIOD_MINUTES, len(plants)), bool
        )
        self._offers = 0
        self.clearings: Counter[str] = Counter()
        self.rejections: Counter[str] = Counter()
        self.totals: dict[str, Any] = {}

    @property
    def rebids(self) -> int:
        """Accepted offers for the run's periods, other than the first for each plant."""
        return self._offers - int(np.count_nonzero(self._offered))

    def __enter__(self) -> Self:
        # Once it has freed a block this large, glibc keeps each day's buffers for the next, rather
        # than handing them back to be faulted in again. The block is never touched.
        np.empty(30_000_000, dtype=np.uint8)
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        try:
            if kind is None:
                self._flush(fewest_periods=1)
                self.files.finish()
        finally:
            self.files.close()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Cleared):
            self.clearings[event.kind] += len(event.auctions)
            if event.kind != "dispatch" or event.minute >= self.start:
                self._cleared.append(event)
                self._held += event.auctions.offers.mw.size + 4 * event.outcome.flow_mw.size + 100
        elif isinstance(event, Settled):
            self._settled.append(event)
        elif isinstance(event, Era):
            self._flush(fewest_periods=1)  # under the owners and rules that it had
            self.system, self.rules = event.system, event.rules
        else:
            self._decided.append(event)
        if self._held > BUFFER_BANDS:
            self._flush(BUFFER_PERIODS)

    def _flush(self, fewest_periods: int) -> None:
        if self._cleared:
            self._write_clearings(self._cleared)
        if len(self._settled) >= fewest_periods:
            self._write_periods(self._settled)
            self._settled = []
        if self._decided:
            self._write_decisions(self._decided)
        self._cleared, self._decided, self._held = [], [], 0

    def _grid(self, name: str, keys: Keys, by: str, values: dict[str, Any]) -> None:
        self.files.append(name, columns.grid(keys, {by: self._labels[by]}, values))

    def _write_clearings(self, events: list[Cleared]) -> None:
        auctions, outcome = join([e.auctions for e in events]), join([e.outcome for e in events])
        lengths = np.array([len(e.auctions) for e in events])
        about = np.array([(KINDS.index(e.kind), e.minute, e.first_minute) for e in events])
        kind, ran, first = np.repeat(about, lengths, axis=0).T
        real_time = kind == KINDS.index("dispatch")
        length = np.where(real_time, minutes(self.rules.dispatch_every), PERIOD_MINUTES)
        within = np.arange(len(kind)) - np.repeat(lengths.cumsum() - lengths, lengths)
        starts = first + length * within
        ran = np.where(real_time, starts, ran)
        keys = {"schedule": columns.names(KINDS).take(kind), "run_time": columns.times(ran)}
        keys |= columns.periods(starts // PERIOD_MINUTES) | {"time": columns.times(starts)}
        by_node = {"price": outcome.price, "demand_mw": auctions.demand_mw}
        by_node = {name: a.take(self.system.network.priced, axis=1) for name, a in by_node.items()}
        no_reserve = np.zeros((len(kind), 0, len(PRODUCT_NAMES)))
        reserve = outcome.reserve.price if outcome.reserve else no_reserve
        self._grid("schedule_prices", keys, "node", by_node)
        self._grid("schedule_dispatch", keys, "plant", {"mw": outcome.output_mw})
        self._grid("schedule_flows", keys, "line", {"flow_mw": outcome.flow_mw})
        self._grid("schedule_reserve_prices", keys, "island", _by_product(reserve))
        if outcome.bought_mw.size or outcome.shed_mw.any():
            self._value_demand(auctions, outcome, real_time * length / 60)
        found = find_setters(self.system, self.rules, auctions, outcome)
        row, setters = columns.setters(self._nodes, found)
        self.files.append("setters", columns.rows(keys, row) | setters)

    def _value_demand(self, auctions: Auctions, outcome: Outcome, hours: Floats) -> None:
        """Add up what the bids that were served are worth, and what shedding cost."""
        blocks = sorted(self.rules.scarcity, key=lambda block: block.price)
        sizes = np.maximum(auctions.demand_mw, 0)[..., None] * [block.share for block in blocks]
        by_interval = {
            "unserved_cost": fill(sizes, outcome.shed_mw) @ [block.price for block in blocks],
            "bid_value": outcome.bought_mw * auctions.bids.price * self._consumers,
        }
        for name, values in by_interval.items():
            self.totals[name] = self.totals.get(name, 0) + hours @ values.sum(axis=1)

    def _write_periods(self, events: list[Settled]) -> None:
        def stack(name: str) -> Any:
            return np.array([getattr(event.settlement, name) for event in events])

        period, price, priced = stack("period"), stack("price"), self.system.network.priced
        keys = columns.periods(period)
        nodes = {
            "price": price,
            **{name: stack(name) for name in ("load_mw", "shed_mw", "payment")},
        }
        nodes = {name: values[:, priced] for name, values in nodes.items()}
        plants = {"mw": stack("output_mw"), "price": price[:, self.system.fleet.node]}
        plants |= {
            name: stack(name)
            for name in ("revenue", "constrained_on", "reserve_revenue", "cost", "contracts")
        }
        plants |= {
            f"{name}_reserve_mw": stack("reserve_mw")[..., c]
            for c, name in enumerate(PRODUCT_NAMES)
        }
        plants |= {name: stack(name) for name in ("reserve_charge", "starts", "start_cost")}
        plants["profit"] = profit(plants["revenue"], plants["cost"], plants["contracts"])
        lines = {name: stack(name) for name in ("flow_mw", "loss_mw", "rental")}
        lines["at_limit"] = np.array([event.at_limit for event in events])
        self._grid("prices", keys, "node", nodes)
        self._write_plants(events, keys, plants)
        self._grid("reserve_prices", keys, "island", _by_product(stack("reserve_price")))
        line_charge = stack("line_reserve_charge")
        self._grid("flows", keys, "line", lines | {"reserve_charge": line_charge})
        self._write_stores(events, keys, plants["mw"])
        self._write_cleared_offers(events, period)
        names = list(map(guarded, self._priced))
        for when, row in zip(period.tolist(), nodes["price"].round(6).tolist(), strict=True):
            day, number = label(when)
            self.files.append_csv(zip(repeat(str(day)), repeat(str(number)), names, row))
        for name, values in (nodes | lines | plants | {"hvdc_charge": line_charge}).items():
            key = "node_price" if name == "price" else name
            values = nodes["price"] if name == "price" else values
            scale = PERIOD_HOURS if name.endswith("mw") else 1
            self.totals[key] = self.totals.get(key, 0) + values.sum(axis=0) * scale

    def _write_plants(self, events: list[Settled], keys: Keys, values: dict[str, Any]) -> None:
        """Load that can step back has a table of its own, so that it is never taken for plant."""
        loads = self.system.fleet.loads
        if forgone := [event.forgone for event in events if event.forgone]:
            own = {
                "mw": np.array([each.mw for each in forgone]),
                "price": values["price"][:, loads],
                "cost": np.array([each.cost for each in forgone]),
                "revenue": values["revenue"][:, loads],
            }
            names = _labels_of([plant for plant in self.system.plants if plant.is_load])
            self.files.append("demand_response", columns.grid(keys, names, own))
            totals = {"mwh": own["mw"].sum() * PERIOD_HOURS, "cost": own["cost"].sum()}
            for name, total in totals.items():
                key = f"demand_response_{name}"
                self.totals[key] = self.totals.get(key, 0) + total
            values = {name: by_plant[:, ~loads] for name, by_plant in values.items()}
        labels = _labels_of([plant for plant in self.system.plants if not plant.is_load])
        self.files.append("dispatch", columns.grid(keys, labels, values))

    def _write_stores(self, events: list[Settled], keys: Keys, output_mw: Floats) -> None:
        for levels in zip(*(event.levels for event in events), strict=True):
            table = levels[0].table(self.system, levels, output_mw)
            items = {table.key: columns.names(table.items)}
            self.files.append(table.name, columns.grid(keys, items, dict(table.columns)))
            for name, total in table.totals.items():
                self.totals[name] = self.totals.get(name, 0) + total

    def _write_cleared_offers(self, events: list[Settled], period: Ints) -> None:
        count = len(self.system.plants)
        offers = join([event.offers for event in events])
        plant = np.tile(np.arange(count), len(period))
        _, table = self._bands(np.repeat(period, count), plant, offers, False)
        left = join([event.after_cuts_mw for event in events])
        self.files.append(
            "offers", table | {"after_cuts_mw": left.ravel()[offers.mw.ravel() != 0]}, lz4=OFFERED
        )

    def _write_decisions(self, events: list[Decisions]) -> None:
        self._write_offers("offer_history", [event.accepted for event in events])
        period, plant = (
            join([getattr(e.accepted, k) for e in events]) for k in ("period", "plant")
        )
        row = period - self.start // PERIOD_MINUTES
        inside = (row >= 0) & (row < len(self._offered))
        self._offered[row[inside], plant[inside]] = True
        self._offers += int(np.count_nonzero(inside))
        if reasons := [reason for event in events for reason in event.reasons]:
            self.rejections.update(reasons)
            self._write_offers("rejections", [event.rejected for event in events], reasons)

    def _write_offers(
        self, name: str, batches: list[Submissions], reasons: list[str] | None = None
    ) -> None:
        bands = max(batch.offers.mw.shape[1] for batch in batches)
        row, table = self._bands(
            join([batch.period for batch in batches]),
            join([batch.plant for batch in batches]),
            join([batch.offers.widened(bands) for batch in batches]),
            True,
        )
        sent = np.repeat([b.minute for b in batches], [len(b.period) for b in batches])
        why = {} if reasons is None else {"reason": columns.names(reasons).take(row)}
        self.files.append(
            name, {"submitted": columns.times(sent).take(row)} | table | why, lz4=OFFERED
        )

    def _bands(
        self, period: Ints, plant: Ints, offers: Stacks, empty: bool
    ) -> tuple[Ints, Columns]:
        """A row for each band in use, and if `empty`, one of 0 MW for an offer of nothing."""
        shown = offers.mw != 0
        if empty:
            shown[:, 0] |= ~reduce(np.logical_or, shown.T)
        cells = np.flatnonzero(shown)
        row = cells // shown.shape[1]
        chosen = offers.reshape(-1).take(cells, axis=0)
        return row, columns.rows(columns.periods(period), row) | {
            "plant": self._labels["plant"].take(plant).take(row),
            "band": columns.counts(cells - row * shown.shape[1] + 1),
            "mw": chosen.mw,
            "price": chosen.price,
            "end_price": chosen.end_price,
        }


def _labels_of(plants: list[Plant]) -> dict[str, Key]:
    fields = {"plant": "name", "firm": "firm", "fuel": "fuel", "node": "node"}
    return {
        column: columns.names([getattr(plant, field) for plant in plants])
        for column, field in fields.items()
    }


def _by_product(price: Floats) -> dict[str, Floats]:
    return {name: price[..., c] for c, name in enumerate(PRODUCT_NAMES)}
