"""What a fit minimises, how it is scored, and the rivals that it is scored against.

A span's *days* are a table by date with `simulated_` and `real_` columns of `price`,
`storage_gwh` and `thermal_gwh`. A real figure that is not on record is NaN.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from marketsim.formats.results.pairs import DAY, SIDES
from marketsim.formats.results.real import weekly_groups
from marketsim.formats.scenario.fit_study import Weights
from marketsim.formats.scenario.price_errors import errors
from marketsim.market.scenario import Scenario
from marketsim.studies.realism.beside import Beside
from marketsim.studies.realism.trace import thermal_plants
from marketsim.system.calendar import DAY_MINUTES, PERIOD_HOURS, midnight, month_of_year
from marketsim.system.values import Floats
from marketsim.world.costs import Costs
from marketsim.world.series import around

QUANTITIES = {"price": "price", "storage": "storage_gwh", "thermal": "thermal_gwh"}  # by weight
SHARE = 0.05  # of the lakes' or the thermal plant's capacity: an error that counts as 1
PERSISTENCE_DAYS = 56  # errors last for weeks, so this many days count as one observation


def days_of(run: Beside) -> pd.DataFrame:
    """A run's days."""
    thermal_gwh = run.thermal_mw() * PERIOD_HOURS / 1000
    whole = thermal_gwh.notna().groupby(DAY).all()
    tables = {
        "price": run.daily_price(),
        "storage_gwh": run.storage_gwh(),
        "thermal_gwh": thermal_gwh.groupby(DAY).sum().where(whole),
    }
    return pd.concat([both.add_suffix(f"_{name}") for name, both in tables.items()], axis=1)


def _on_record(days: pd.DataFrame, quantity: str) -> pd.DataFrame:
    return days[[f"{side}_{quantity}" for side in SIDES]].set_axis(SIDES, axis=1).dropna()


def _root(price: Any) -> Any:
    """On this scale, $121 for $100 is as wrong as $841 for $784."""
    return np.sign(price) * np.sqrt(np.abs(price))


def residuals(days: pd.DataFrame, scenario: Scenario, weights: Weights) -> Floats:
    """One for each week of each quantity: its error x sqrt(weight x days / PERSISTENCE_DAYS)."""
    system = scenario.system
    thermal = thermal_plants(scenario)
    thermal_mw = sum(plant.capacity_mw for plant in system.plants if plant.name in thermal)
    units = {
        "price": 1.0,
        "storage": SHARE * system.lake_capacity_mwh.sum() / 1000,
        "thermal": SHARE * thermal_mw * 24 / 1000,
    }
    parts = [np.zeros(0)]
    for name, quantity in QUANTITIES.items():
        both = _on_record(days, quantity)
        if both.empty or not units[name]:
            continue
        weeks = weekly_groups(both)
        means = _root(weeks.mean()) if name == "price" else weeks.mean()
        error = (means["simulated"] - means["real"]) / units[name]
        parts.append(error * np.sqrt(getattr(weights, name) * weeks.size() / PERSISTENCE_DAYS))
    return np.concatenate(parts)


def _price_scores(weeks: pd.DataFrame) -> dict[str, Any]:
    if weeks.empty:
        return {}
    found = errors(weeks["simulated"], weeks["real"])
    return {
        "weeks": found["count"],
        "real_mean_price": float(weeks["real"].mean()),
        "bias": found["bias"],
        "rmse": found["root_mean_square_error"],
        "correlation": found["correlation"],
    }


def scores(days: pd.DataFrame) -> dict[str, Any]:
    """Of weekly price, daily storage and total thermal output, over the days on record."""
    found = _price_scores(weekly_groups(_on_record(days, "price")).mean())
    storage = _on_record(days, "storage_gwh")
    if len(storage):
        error = errors(storage["simulated"], storage["real"])
        found["storage_rmse_gwh"] = error["root_mean_square_error"]
    thermal = _on_record(days, "thermal_gwh")
    if len(thermal):
        found["thermal_gwh"] = float(thermal["simulated"].sum())
        found["real_thermal_gwh"] = float(thermal["real"].sum())
    return found


def rivals_inputs(days: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """By day: the real price, real storage less its usual level, and gas plant's least cost."""
    noons = np.array([midnight(day.date()) for day in days.index]) + DAY_MINUTES // 2
    table = pd.DataFrame({"real": days["real_price"], "storage": days["real_storage_gwh"]})
    usual_gwh = scenario.seasons.storage_mean_gwh
    if usual_gwh is not None:
        table["storage"] -= [float(around(usual_gwh, month_of_year(noon))) for noon in noons]
    burns_gas = [plant.fuel == "gas" for plant in scenario.system.plants]
    if any(burns_gas):
        table["gas_cost"] = Costs(scenario.inputs).at(noons)[:, burns_gas].min(axis=1)
    return table


def regression(seen: Sequence[pd.DataFrame], span: pd.DataFrame) -> dict[str, Any]:
    """The scores in a span of least squares on those that are `seen`. All are `rivals_inputs`.

    sqrt(weekly price) = a + b (real storage - usual storage) + c gas cost
    """
    inputs = [name for name in span if all(name in t and t[name].count() for t in (span, *seen))]
    known = pd.concat([weekly_groups(table[inputs].dropna()).mean() for table in seen])
    weeks = weekly_groups(span[inputs].dropna()).mean()
    if known.empty:
        return {}
    # With the means taken out, an input that never varies gets no slope.
    causes = [name for name in inputs if name != "real"]
    centre = known[causes].mean()
    root = _root(known["real"])
    varying = (known[causes] - centre).round(9)
    slopes = np.linalg.lstsq(varying, root - root.mean(), rcond=None)[0]
    estimate = root.mean() + (weeks[causes] - centre).to_numpy() @ slopes
    return _price_scores(weeks.assign(simulated=np.maximum(estimate, 0) ** 2))


def constant(seen: Sequence[pd.DataFrame], span: pd.DataFrame) -> dict[str, Any]:
    """Likewise, of the mean of the weekly prices that are `seen`."""
    known = pd.concat([weekly_groups(table[["real"]].dropna()).mean() for table in seen])
    weeks = weekly_groups(span[["real"]].dropna()).mean()
    return _price_scores(weeks.assign(simulated=known["real"].mean()))
