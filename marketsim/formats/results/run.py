"""A run's results on disk, read as DataFrames."""

from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from marketsim.clearing.setters import MARGINAL, price_weights
from marketsim.formats.output import read_summary
from marketsim.formats.results.filters import as_date, matching, table_file
from marketsim.formats.results.stored_energy import Account, account, plant_totals, with_net_profit
from marketsim.formats.results.totals import frame, totals
from marketsim.formats.scenario.folder import SETTINGS, load_scenario
from marketsim.formats.scenario.settings import read_settings
from marketsim.formats.scenario.sites import read_sites, unknown_node
from marketsim.formats.scenario.system import read_system
from marketsim.market.settings import Settings
from marketsim.system.assets import System
from marketsim.system.errors import InputError

MONEY = ["revenue", "constrained_on", "reserve_revenue", "cost", "contracts", "profit"]
# What stands in for columns that older results lack. Load paid for reserve then, and starts were
# free and not counted.
ADDED = {"reserve_charge": 0.0, "starts": np.nan, "start_cost": 0.0}


def _table(name: str, doc: str) -> Any:
    return property(lambda results: results.table(name), doc=doc)


class Results:
    """Open a folder that `marketsim run` wrote. Each table is read from disk when asked for."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.summary = read_summary(self.folder)
        if self.summary.get("command") not in ("run", "benchmark"):
            raise InputError(f"{folder}: does not hold the results of a run")

    prices: pd.DataFrame = _table("prices", "Final prices, load and payments, by period and node.")
    dispatch: pd.DataFrame = _table("dispatch", "Output and settlement, by period and plant.")
    flows: pd.DataFrame = _table("flows", "Flow, loss and rental, by period and line.")
    storage: pd.DataFrame = _table("storage", "Closing storage and flows, by period and lake.")
    reserve_prices: pd.DataFrame = _table("reserve_prices", "Final prices, by period and island.")
    offers: pd.DataFrame = _table("offers", "The offers that stood when each period ran.")
    offer_history: pd.DataFrame = _table("offer_history", "Every offer and revision accepted.")
    rejections: pd.DataFrame = _table("rejections", "Every offer rejected, with the reason.")
    schedule_prices: pd.DataFrame = _table("schedule_prices", "Every clearing's prices.")
    schedule_dispatch: pd.DataFrame = _table("schedule_dispatch", "Every clearing's dispatch.")
    schedule_flows: pd.DataFrame = _table("schedule_flows", "Every clearing's flows.")
    setters: pd.DataFrame = _table(
        "setters", "Every clearing's marginal offers and binding limits."
    )

    @property
    def plants(self) -> pd.DataFrame:
        """Energy and settlement for the whole run, by plant and owner.

        `net_profit` is `profit` plus `storage_gain`, the worth of the water or charge it gained.
        """
        return with_net_profit(self._plant_totals, self.stored_energy)

    @property
    def firms(self) -> pd.DataFrame:
        """The columns of `plants`, by firm."""
        by_firm = self.plants.drop(columns=["plant", "fuel"]).groupby("firm")
        return by_firm.sum(min_count=1).reset_index()

    @cached_property
    def _plant_totals(self) -> pd.DataFrame:
        missing = {name: value for name, value in ADDED.items() if name not in self.summary}
        stored = [name for name in ADDED if name not in missing]
        return plant_totals(self.folder, [*MONEY, *stored]).assign(**missing)

    @cached_property
    def stored_energy(self) -> Account | None:
        """The summary's. For results too old to have it, it is worked out from their scenario."""
        if "stored_energy" in self.summary:
            saved: Account | None = self.summary["stored_energy"]
            return saved
        try:
            clock = self.summary["command"] == "run"
            scenario = load_scenario(self.folder / "scenario", clock=clock)
        except InputError:
            return None
        return account(self.folder, scenario, self._plant_totals, [], run_code=False)

    def totals(self, name: str, by: list[str], columns: list[str]) -> pd.DataFrame:
        """Some columns of a table, added up in groups. A year is read a piece at a time."""
        return totals(self.folder / f"{name}.parquet", by, columns)

    def rows(self, name: str) -> int:
        return int(pq.read_metadata(table_file(self.folder, name)).num_rows)

    def table(self, name: str, columns: list[str] | None = None, /, **equal: Any) -> pd.DataFrame:
        """Read part of a table: some columns, and the rows that match a value or a list of them.

        `results.table("schedule_prices", node="HAY", schedule="long")`

        Dates may be written day first. A name or date that the run does not have is an InputError.
        """
        return frame(matching(self.folder, name, columns, equal))

    @cached_property
    def system(self) -> System:
        return read_system(
            self.folder / "scenario", self.settings, self.summary["command"] == "run"
        )

    @cached_property
    def settings(self) -> Settings:
        """With the rules of the run's first day."""
        settings = read_settings(self.folder / "scenario" / SETTINGS, {})
        return settings.on(settings.run.start)

    @property
    def key_nodes(self) -> list[str]:
        """The nodes that summaries show."""
        return list(self.settings.report.nodes or list(self.summary["mean_price"])[:3])

    def explain(
        self,
        node: str,
        trading_date: date | str,
        trading_period: int,
        run_time: datetime | str | None = None,
        schedule: str | None = None,
    ) -> pd.DataFrame:
        """The offers and limits behind a final price, or behind one `schedule`'s price.

        The marginal blocks' `price` x `weight` add up to the price. Binding limits follow them.
        """
        if self.settings.grid.file:
            raise InputError("prices on a real grid have no weights; see the table of setters")
        network = self.system.network
        priced = network.priced_names
        if node not in priced:
            raise InputError(unknown_node(str(node), priced, read_sites(self.folder / "scenario")))
        pricing = self.settings.on(as_date(trading_date)).rules.pricing
        final = "ex-post" if pricing == "ex-post" else "dispatch"
        where: dict[str, Any] = {"trading_date": trading_date, "trading_period": trading_period}
        where |= {"schedule": schedule or final} | ({"run_time": run_time} if run_time else {})
        prices, flows, setters = (
            self.table(name, **where) for name in ("schedule_prices", "schedule_flows", "setters")
        )
        runs = prices.run_time.unique()
        if not len(runs):
            raise InputError(f"{self.folder}: no clearing matches {where}")
        if schedule in ("long", "short", "day-ahead"):
            runs = runs[-1:]
        parts = []
        for run in runs:
            price = np.full(len(network.nodes), np.nan)
            price[network.priced] = prices.price[prices.run_time == run]
            flow = flows.flow_mw[flows.run_time == run].to_numpy()
            part = self._weigh(network.index[node], price, flow, setters[setters.run_time == run])
            parts.append(part.assign(weight=part.weight / len(runs)))
        shown = ["run_time", "kind", "name", "node", "band", "mw", "price", "weight"]
        return pd.concat(parts, ignore_index=True)[shown]

    def _weigh(self, node: int, price: Any, flow: Any, setters: pd.DataFrame) -> pd.DataFrame:
        network = self.system.network
        full, out = (
            np.isin([line.name for line in network.lines], setters.name[setters.kind == kind])
            for kind in ("line limit", "line outage")
        )
        marginal = setters[setters.kind.isin(MARGINAL)]
        at = np.array([network.index[name] for name in marginal.node], dtype=np.intp)
        marginal = marginal.assign(weight=price_weights(network, price, flow, full, out, at)[node])
        limits = setters[~setters.kind.isin(MARGINAL)].assign(weight=0.0)
        return pd.concat([marginal[marginal.weight.abs() > 1e-9], limits])
