"""Sets a run's trace beside what really happened, as the run's own scores do."""

from functools import cached_property

import numpy as np
import pandas as pd

from marketsim.formats.emi.observed import NATIONAL
from marketsim.formats.history.matching import METERS, THERMAL, MeterRow
from marketsim.formats.results import pairs
from marketsim.formats.results.pairs import DAY, SIDES
from marketsim.formats.results.real import TABLES
from marketsim.formats.text.tables import read_table
from marketsim.market.scenario import Scenario
from marketsim.studies.realism.trace import Trace

COLUMNS = {kind: (name, value) for kind, (_, name, value) in TABLES.items()}
COLUMNS["thermal"] = ("plant", "mw")


class Beside:
    """Each table has the columns `simulated` and `real`. What is not on record is NaN."""

    def __init__(self, trace: Trace, scenario: Scenario) -> None:
        self.trace = trace
        self.scenario = scenario
        self._periods = trace.price.index
        self._real = {
            kind: pairs.real_wide(table, *COLUMNS[kind])
            for kind, table in scenario.real.items()
            if kind in COLUMNS
        }

    def _real_by_period(self, kind: str) -> pd.DataFrame:
        if kind not in self._real:
            return pd.DataFrame(index=self._periods)
        return self._real[kind].reindex(self._periods).dropna(axis=1, how="all")

    @cached_property
    def _price_pairs(self) -> pd.DataFrame:
        if "prices" not in self._real:
            return pd.DataFrame(columns=[DAY, "name", *SIDES])
        return pairs.price_pairs(self.trace.price, self._real["prices"], self.trace.load_mwh)

    def daily_price(self, node: str = NATIONAL) -> pd.DataFrame:
        """$/MWh by day. The nation's is the mean of the nodes', weighted by the run's load."""
        if node == NATIONAL:
            weights = self.trace.load_mwh.clip(lower=0)
            price = self.trace.price.dot(weights / weights.sum())
        else:
            price = self.trace.price[node]
        return _with_real(price.groupby(DAY).mean(), self._price_pairs, node)

    def half_hourly_price(self, node: str) -> pd.DataFrame:
        """$/MWh by period."""
        return _sides(self.trace.price[node], self._real_by_period("prices").get(node))

    def best_recorded(self, preferred: list[str]) -> str:
        """The node with the most real half-hourly prices. Ties go to the `preferred` first."""
        counts = self._real_by_period("prices").count()
        return max([*preferred, *self.trace.price.columns], key=lambda node: counts.get(node, 0))

    def storage_gwh(self) -> pd.DataFrame:
        """As each day ends, in the lakes that are measured, or in all if none is."""
        stored = self.trace.stored_gwh
        if "storage" in self._real and len(stored.columns):
            both, lakes = pairs.storage_pairs(stored, self._real["storage"])
            if lakes:
                return _with_real(stored[lakes].sum(axis=1).groupby(DAY).last(), both, NATIONAL)
        return _sides(stored.sum(axis=1, min_count=1).groupby(DAY).last(), None)

    def thermal_mw(self) -> pd.DataFrame:
        """By period: the output of all plant that burns gas, coal or diesel."""
        by_fuel = self._real_by_period("generation")
        fuels = [fuel for fuel in THERMAL if fuel in by_fuel]
        real = by_fuel[fuels].sum(axis=1, skipna=False) if fuels else None
        return _sides(self.trace.thermal_mw.sum(axis=1), real)

    def links_mw(self) -> dict[str, pd.DataFrame]:
        """By DC line: its flow by period."""
        real = self._real_by_period("hvdc")
        return {str(line): _sides(mw, real.get(line)) for line, mw in self.trace.flow_mw.items()}

    def stations_mw(self) -> dict[str, pd.DataFrame]:
        """Output by period of each thermal plant, and of those that share a meter as one."""
        real = self._real_by_period("thermal")
        output = self.trace.thermal_mw
        found = {}
        for metered, plants in self._meters(set(real.columns)).items():
            found[" + ".join(plants)] = _sides(output[plants].sum(axis=1), real.get(metered))
            if len(plants) > 1:
                found |= {plant: _sides(output[plant], None) for plant in plants}
        return found

    def _meters(self, on_record: set[str]) -> dict[str, list[str]]:
        """A plant with no meter is on that of its firm's plant of the same fuel at its node."""
        rows = read_table(self.scenario.folder / METERS, MeterRow, optional=True).records
        metered = on_record | {row.plant for row in rows}
        plants = [plant for plant in self.scenario.system.plants if plant.capacity_mw]
        plants = [plant for plant in plants if plant.name in self.trace.thermal_mw]
        groups: dict[str, list[str]] = {}
        for plant in plants:
            site = (plant.node, plant.fuel, plant.firm)
            hosts = [
                p.name for p in plants if p.name in metered and (p.node, p.fuel, p.firm) == site
            ]
            host = plant.name if plant.name in metered or not hosts else hosts[0]
            groups.setdefault(host, []).append(plant.name)
        return groups


def _sides(simulated: "pd.Series[float]", real: "pd.Series[float] | None") -> pd.DataFrame:
    return simulated.to_frame("simulated").assign(real=np.nan if real is None else real)


def _with_real(by_day: "pd.Series[float]", both: pd.DataFrame, name: str) -> pd.DataFrame:
    """A day that is only partly on record is, on both sides, the mean of that part."""
    paired = both[both["name"] == name].groupby(DAY)[SIDES].mean()
    sides = _sides(by_day, None)
    if len(paired):
        sides.loc[paired.index] = paired
    return sides
