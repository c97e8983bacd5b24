"""Streams a run's events to disk, about a day at a time. docs/results.md lists the tables."""

import csv
from collections import Counter
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from marketsim.clearing.auction import join
from marketsim.clearing.setters import find_setters
from marketsim.formats import columns
from marketsim.formats.columns import Columns, Files
from marketsim.market.book import Decisions, Submissions
from marketsim.market.market import Cleared, Event, Market, Settled
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES, label
from marketsim.system.offers import Stacks
from marketsim.system.reserve import PRODUCT_NAMES
from marketsim.system.values import Floats, Ints, minutes

KINDS = ("long", "short", "dispatch", "ex-post")
BUFFER_BANDS = 600_000  # a day of clearings on 19 nodes


class Recorder:
    def __init__(self, folder: Path, market: Market) -> None:
        self.system, self.rules, self.start = market.system, market.rules, market.start
        network, plants = self.system.network, self.system.plants
        self._nodes = [node.name for node in network.nodes]
        self._priced = {"node": [self._nodes[n] for n in network.priced]}
        self._lines = {"line": [line.name for line in network.lines]}
        self._plants = {"plant": self.system.fleet.names}
        self._owners = {key: [getattr(p, key) for p in plants] for key in ("firm", "fuel", "node")}
        self._islands = {"island": market.scenario.islands}
        self._files = Files(folder)
        self._csv = (folder / "prices.csv").open("w", encoding="utf-8", newline="")
        self._prices = csv.writer(self._csv, lineterminator="\n")
        self._prices.writerow(["trading_date", "trading_period", "node", "price"])
        self._cleared: list[Cleared] = []
        self._settled: list[Settled] = []
        self._decided: list[Decisions] = []
        self._held = 0
        self.clearings: Counter[str] = Counter()
        self.rejections: Counter[str] = Counter()
        self.totals: dict[str, Any] = {}

    def __enter__(self) -> Self:
        nothing = np.zeros(0, dtype=np.intp)
        none = Submissions(self.start, nothing, nothing, Stacks.empty(0, self.rules.bands))
        self._write_decisions([Decisions(none, none, [])])  # so that the files exist, even if empty
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        try:
            if kind is None:
                self._flush()
        finally:
            self._files.close()
            self._csv.close()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Cleared):
            self.clearings[event.kind] += len(event.auctions)
            if event.kind != "dispatch" or event.minute >= self.start:
                self._cleared.append(event)
                self._held += event.auctions.offers.mw.size + 4 * event.outcome.flow_mw.size + 100
        elif isinstance(event, Settled):
            self._settled.append(event)
        else:
            self._decided.append(event)
        if self._held > BUFFER_BANDS:
            self._flush()

    def _flush(self) -> None:
        if self._cleared:
            self._write_clearings(self._cleared)
        if self._settled:
            self._write_periods(self._settled)
        if self._decided:
            self._write_decisions(self._decided)
        self._cleared, self._settled, self._decided, self._held = [], [], [], 0

    def _write_clearings(self, events: list[Cleared]) -> None:
        auctions, outcome = join([e.auctions for e in events]), join([e.outcome for e in events])
        lengths = [len(e.auctions) for e in events]
        about = np.array([(KINDS.index(e.kind), e.minute, e.first_minute) for e in events])
        kind, ran, first = np.repeat(about, lengths, axis=0).T
        real_time = kind == KINDS.index("dispatch")
        length = np.where(real_time, minutes(self.rules.dispatch_every), PERIOD_MINUTES)
        starts = first + length * np.concatenate([np.arange(n) for n in lengths])
        ran = np.where(real_time, starts, ran)
        keys = {"schedule": columns.names(KINDS, kind), "run_time": columns.times(ran)}
        keys |= columns.periods(starts // PERIOD_MINUTES) | {"time": columns.times(starts)}
        priced = self.system.network.priced
        by_node = {"price": outcome.price[:, priced], "demand_mw": auctions.demand_mw[:, priced]}
        by_line = {"flow_mw": outcome.flow_mw}
        append = self._files.append
        append("schedule_prices", columns.grid(keys, self._priced, by_node))
        append("schedule_dispatch", columns.grid(keys, self._plants, {"mw": outcome.output_mw}))
        append("schedule_flows", columns.grid(keys, self._lines, by_line))
        reserve = (
            outcome.reserve.price
            if outcome.reserve
            else np.zeros((len(kind), 0, len(PRODUCT_NAMES)))
        )
        append("schedule_reserve_prices", columns.grid(keys, self._islands, _by_product(reserve)))
        row, setters = columns.setters(
            self._nodes, find_setters(self.system, self.rules, auctions, outcome)
        )
        append("setters", columns.rows(keys, row) | setters)

    def _write_periods(self, events: list[Settled]) -> None:
        def stack(name: str) -> Any:
            return np.array([getattr(event.settlement, name) for event in events])

        period, price, priced = stack("period"), stack("price"), self.system.network.priced
        keys, append = columns.periods(period), self._files.append
        nodes = {
            "price": price,
            **{name: stack(name) for name in ("load_mw", "shed_mw", "payment")},
        }
        nodes = {name: values[:, priced] for name, values in nodes.items()}
        plants = {"mw": stack("output_mw"), "price": price[:, self.system.fleet.node]}
        plants |= {
            name: stack(name) for name in ("revenue", "constrained_on", "reserve_revenue", "cost")
        }
        plants |= {
            f"{name}_reserve_mw": stack("reserve_mw")[..., c]
            for c, name in enumerate(PRODUCT_NAMES)
        }
        plants["profit"] = plants["revenue"] - plants["cost"]
        lines = {name: stack(name) for name in ("flow_mw", "loss_mw", "rental")}
        lines["at_limit"] = np.array([event.at_limit for event in events])
        lakes = {
            "stored_gwh": np.array([event.water.stored_mwh for event in events]) / 1000,
            "inflow_mw": np.array([event.water.inflow_mw for event in events]),
            "release_mw": np.array([event.release_mw for event in events]),
            "spill_mw": np.array([event.spill_mw for event in events]),
        }
        append("prices", columns.grid(keys, self._priced, nodes))
        append("dispatch", columns.grid(keys, self._plants | self._owners, plants))
        append(
            "reserve_prices", columns.grid(keys, self._islands, _by_product(stack("reserve_price")))
        )
        append("flows", columns.grid(keys, self._lines, lines))
        append("storage", columns.grid(keys, {"lake": [k.name for k in self.system.lakes]}, lakes))
        count = len(self.system.plants)
        offers = join([event.offers for event in events])
        plant = np.tile(np.arange(count), len(period))
        _, table = self._bands(np.repeat(period, count), plant, offers, False)
        left = join([event.after_cuts_mw for event in events])[offers.mw != 0]
        append("offers", table | {"after_cuts_mw": left})
        for when, row in zip(period.tolist(), nodes["price"].round(6).tolist(), strict=True):
            day, number = label(when)
            self._prices.writerows(
                (day, number, *pair) for pair in zip(self._priced["node"], row, strict=True)
            )
        for name, values in (nodes | lines | plants).items():
            key = "node_price" if name == "price" else name
            values = nodes["price"] if name == "price" else values
            scale = PERIOD_HOURS if name.endswith("mw") else 1
            self.totals[key] = self.totals.get(key, 0) + values.sum(axis=0) * scale

    def _write_decisions(self, events: list[Decisions]) -> None:
        reasons = [reason for event in events for reason in event.reasons]
        self.rejections.update(reasons)
        accepted, rejected = [e.accepted for e in events], [e.rejected for e in events]
        for name, batches in (("offer_history", accepted), ("rejections", rejected)):
            bands = max(batch.offers.mw.shape[1] for batch in batches)
            row, table = self._bands(
                join([batch.period for batch in batches]),
                join([batch.plant for batch in batches]),
                join([batch.offers.widened(bands) for batch in batches]),
                True,
            )
            sent = np.repeat([b.minute for b in batches], [len(b.period) for b in batches])
            why = {"reason": columns.names(reasons, row)} if name == "rejections" else {}
            self._files.append(name, {"submitted": columns.times(sent[row])} | table | why)

    def _bands(
        self, period: Ints, plant: Ints, offers: Stacks, empty: bool
    ) -> tuple[Ints, Columns]:
        """A row for each band in use, and if `empty`, one of 0 MW for an offer of nothing."""
        shown = offers.mw != 0
        if empty:
            shown[:, 0] |= np.abs(offers.mw) @ np.ones(offers.mw.shape[1]) == 0
        cells = np.flatnonzero(shown)
        row, band = np.divmod(cells, shown.shape[1])
        chosen = offers.reshape(-1)[cells]
        return row, columns.rows(columns.periods(period), row) | {
            "plant": columns.names(self._plants["plant"], plant[row]),
            "band": (band + 1).astype(np.int32),
            "mw": chosen.mw,
            "price": chosen.price,
            "end_price": chosen.end_price,
        }


def _by_product(price: Floats) -> dict[str, Floats]:
    return {name: price[..., c] for c, name in enumerate(PRODUCT_NAMES)}
