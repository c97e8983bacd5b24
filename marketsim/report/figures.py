"""The figures of a run's report, one of which also draws real schedules."""

from typing import Any

import matplotlib as mpl
import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from marketsim.formats.results.run import Results
from marketsim.report.page import COLOURS, canvas
from marketsim.studies.predispatch import before_last, hours_ahead
from marketsim.system.assets import CHARGING
from marketsim.system.calendar import ZONE

FUEL_COLOURS = {
    "geothermal": "#b5533c",
    "wood": "#8a7a4a",
    "wind": "#5fb39a",
    "solar": "#f2c94c",
    "coal": "#3d3d3d",
    "gas": "#e08a1e",
    "diesel": "#7d5ba6",
    "hydro": "#3b82c4",
    "battery": "#d6559b",
    "other": "#9ca3af",
}
DAILY_AFTER_DAYS = 14
MOST_BARS = 12


def date_axis(axes: Any, daily: bool = False, most: int = 9) -> None:
    """`daily` values get no ticks within a day."""
    axes.margins(x=0.02 * daily)
    least = (most - 1) // 2  # with more, some spans would have no interval that fits
    locator: mdates.DateLocator = mdates.AutoDateLocator(tz=ZONE, minticks=least, maxticks=most)
    if daily and np.ptp(axes.get_xlim()) < most:
        locator = mdates.DayLocator(tz=ZONE)
    formatter = mdates.ConciseDateFormatter(locator, tz=ZONE, show_offset=False)
    # A bare day of the month would leave the month unsaid.
    formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%d %b"
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(formatter)


def price_axis(axes: Any, prices: Any) -> None:
    """A few scarcity prices would flatten everything else on a linear scale."""
    axes.set_ylabel("$/MWh")
    if np.max(prices) > max(2000, 10 * np.median(prices)):
        axes.set_yscale("symlog", linthresh=100)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.set_ylabel("$/MWh (log scale above 100)")


def legend_above(axes: Any, handles: Any = None, names: Any = None) -> None:
    """In one row opposite the title, where it can hide nothing."""
    if handles is None:
        handles, names = axes.get_legend_handles_labels()
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}
    _legend(axes, handles, names, ncols=min(len(names), 4), columnspacing=1.2, **place)


def _legend(axes: Any, handles: Any, names: Any, **options: Any) -> None:
    axes.legend(list(handles), [str(name) for name in names], **options)


def _over_time(results: Results, rows: pd.DataFrame, by: str, value: str) -> pd.DataFrame:
    wide = rows.groupby(["time", by], sort=False)[value].sum().unstack(sort=False)
    assert isinstance(wide, pd.DataFrame)
    return wide.resample("D").mean() if results.summary["days"] > DAILY_AFTER_DAYS else wide


def predispatch(results: Results, node: str, day: pd.Timestamp) -> Figure:
    schedules = results.table(
        "schedule_prices", node=node, trading_date=day, schedule=["long", "short"]
    )
    return convergence(schedules, results.table("prices", node=node, trading_date=day), node)


def convergence(
    schedules: pd.DataFrame, final: pd.DataFrame, node: str, against: str = "final price"
) -> Figure:
    """One day's `long` and `short` schedules, and the prices that they lead up to."""
    figure, (left, right) = canvas(2, 3.8, width_ratios=[2.2, 1])
    longs = schedules[schedules.schedule == "long"]
    shown, midnight = longs if len(longs) else schedules, final.time.iloc[0].normalize()
    ages = (shown.run_time - midnight).dt.total_seconds() / 3600
    scale = ScalarMappable(Normalize(ages.min(), ages.max()), mpl.colormaps["viridis_r"])
    for age, run in shown.groupby(ages):
        left.plot(
            run.trading_period,
            run.price,
            color=scale.to_rgba(np.array(age)),
            linewidth=0.9,
            alpha=0.85,
        )
    left.plot(
        final.trading_period, final.price, color="black", linewidth=2, label=against.capitalize()
    )
    left.set(
        title=f"{node}, {midnight.day} {midnight:%B %Y}",
        xlabel="Trading period",
        xlim=(final.trading_period.min() - 0.5, final.trading_period.max() + 0.5),
    )
    price_axis(left, np.r_[shown.price, final.price])
    legend_above(left)
    if len(shown):
        figure.colorbar(scale, ax=left, label="Schedule run, hours from midnight", pad=0.01)
    merged = schedules.merge(final[["time", "price"]], on="time", suffixes=("", "_final"))
    if against != "final price":
        merged = before_last(merged)
    gap = (merged.price - merged.price_final).groupby(hours_ahead(merged))
    right.fill_between(
        gap.mean().index, gap.quantile(0.1), gap.quantile(0.9), alpha=0.2, label="10% to 90%"
    )
    right.plot(gap.mean(), label="Mean")
    right.axhline(0, color="black", linewidth=0.8)
    right.set(title=f"Predispatch less {against}", xlabel="Hours ahead", ylabel="$/MWh")
    right.invert_xaxis()
    right.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    return figure


def prices(results: Results, final: pd.DataFrame) -> Figure:
    figure, (left, right) = canvas(2, width_ratios=[2, 1])
    wide = _over_time(results, final, "node", "price")[results.key_nodes]
    legend_above(left, left.plot(wide.index, wide.to_numpy()), wide.columns)
    left.set_title(_resolution(results))
    date_axis(left)
    for node in wide.columns:
        ordered = np.sort(final.price[final.node == node])[::-1]
        edges = np.linspace(0, 100, len(ordered) + 1)
        right.plot(edges, np.r_[ordered, ordered[-1]], drawstyle="steps-post")
    right.set(title="Price duration", xlabel="% of periods at or above", xlim=(0, 100))
    price_axis(left, wide.to_numpy())
    price_axis(right, final.price)
    return figure


def day_ahead(results: Results, ahead: pd.DataFrame, final: pd.DataFrame) -> Figure:
    """Both are one node's prices, for the same periods."""
    both = pd.concat([ahead.assign(market="Day ahead"), final.assign(market="Final")])
    wide = _over_time(results, both, "market", "price")
    figure, (axes,) = canvas(height=2.8)
    legend_above(axes, axes.plot(wide.index, wide.to_numpy()), wide.columns)
    axes.set_title(_resolution(results))
    price_axis(axes, wide.to_numpy())
    date_axis(axes)
    return figure


def _resolution(results: Results) -> str:
    return "Daily mean" if results.summary["days"] > DAILY_AFTER_DAYS else "By trading period"


def against_observed(both: pd.DataFrame, nodes: list[str], daily: bool) -> Figure:
    figure, (left, right) = canvas(2, 3.4, width_ratios=[2.2, 1])
    averaged = not daily and both.time.dt.date.nunique() > DAILY_AFTER_DAYS
    marker, shown = "o" if daily and both.time.nunique() < 40 else None, []
    for k, node in enumerate(nodes):
        rows, colour = both[both.node == node].set_index("time"), COLOURS[k % len(COLOURS)]
        right.scatter(rows.observed, rows.simulated, 12, colour, alpha=0.6, linewidths=0)
        # Resampling also breaks the lines where prices are lacking.
        wide = (
            rows[["simulated", "observed"]].resample("D" if daily or averaged else "30min").mean()
        )
        for name, style, fill in (("simulated", "-", colour), ("observed", ":", "white")):
            dots = {"marker": marker, "markersize": 5, "markerfacecolor": fill}
            left.plot(wide[name], style, color=colour, label=f"{node} {name}", **dots)
        shown.append(wide.dropna().to_numpy())
    left.set_title("Daily mean" if daily or averaged else "By trading period")
    left.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=min(len(nodes), 4))
    if both.time.nunique() > 1:
        date_axis(left, daily)
    else:
        left.set_xticks([both.time.iloc[0]], [f"{both.time.iloc[0]:%d %B %Y}"])
    price_axis(left, np.concatenate(shown))
    values = both[both.node.isin(nodes)][["simulated", "observed"]].to_numpy()
    right.plot(*[[values.min(), values.max()]] * 2, color="black", linewidth=0.8)
    price_axis(right, values)
    if right.get_yscale() == "symlog":
        right.set_xscale("symlog", linthresh=100)
        right.xaxis.set_major_formatter("{x:,.0f}")
    title = "Each day" if daily else "Each period"
    right.set(title=title, xlabel="Observed, $/MWh", ylabel="Simulated, $/MWh")
    return figure


def reserve_prices(results: Results) -> Figure:
    figure, panels = canvas(2, 2.6)
    for axes, product in zip(panels, ("fast", "sustained"), strict=True):
        wide = _over_time(results, results.reserve_prices, "island", product)
        # A scenario's islands are named after their first nodes.
        names = wide.columns if results.settings.grid.file else wide.columns + "'s island"
        legend_above(axes, axes.plot(wide.index, wide.to_numpy()), names)
        daily = ", daily mean" * (results.summary["days"] > DAILY_AFTER_DAYS)
        axes.set_title(product.capitalize() + daily)
        price_axis(axes, wide.to_numpy())
        date_axis(axes, most=6)
    return figure


def generation(results: Results) -> Figure:
    wide = _over_time(results, results.totals("dispatch", ["time", "fuel"], ["mw"]), "fuel", "mw")
    charging = wide.pop(CHARGING) if CHARGING in wide else None
    fuels = [f for f in FUEL_COLOURS if f in wide] + [
        f for f in wide.columns if f not in FUEL_COLOURS
    ]
    colours = [FUEL_COLOURS.get(fuel, COLOURS[k % len(COLOURS)]) for k, fuel in enumerate(fuels)]
    figure, (axes,) = canvas()
    areas = axes.stackplot(wide.index, wide[fuels].to_numpy().T, colors=colours, linewidth=0)
    if charging is not None:
        areas.insert(0, axes.fill_between(wide.index, charging, color=COLOURS[5], linewidth=0))
        fuels.insert(0, CHARGING)
    _legend(axes, areas[::-1], fuels[::-1], loc="upper left", bbox_to_anchor=(1, 1))
    axes.set(title=_resolution(results), ylabel="MW")
    date_axis(axes)
    return figure


def batteries(results: Results) -> Figure:
    wide = _over_time(results, results.table("batteries"), "battery", "charge_mwh")
    wide = wide.iloc[:, : len(COLOURS)]
    figure, (axes,) = canvas(height=2.4)
    legend_above(axes, axes.plot(wide.index, wide.to_numpy()), wide.columns)
    axes.set(title=_resolution(results), ylabel="MWh", ylim=(0, None))
    date_axis(axes)
    return figure


def against_metered(table: pd.DataFrame) -> Figure:
    figure, (axes,) = canvas(height=2.8)
    at = np.arange(len(table))
    for shift, name in ((-0.2, "Simulated, GWh"), (0.2, "Metered, GWh")):
        axes.bar(at + shift, table[name], 0.4, label=name.split(",")[0])
    axes.set(xticks=at, xticklabels=table["Fuel"], ylabel="GWh")
    axes.legend()
    return figure


def offer_stacks(results: Results, time: pd.Timestamp, node: str) -> Figure:
    history = results.table("offer_history", time=time)
    first = history[history.submitted == history.groupby("plant").submitted.transform("min")]
    last, dispatch = results.table("offers", time=time), results.table("dispatch", time=time)
    last = last[last.plant.isin(dispatch.plant)]  # offers to forgo load are not generation
    first = _cut(first, last.groupby("plant").after_cuts_mw.sum())
    last = last.assign(mw=last.after_cuts_mw, end_price=_end_price(last, last.after_cuts_mw))
    price = results.table("prices", time=time, node=node).price.iloc[0]
    figure, (left, right) = canvas(2, 3.8, sharey=True)
    left.plot(*_curve(first), color=COLOURS[5], linestyle="--", label="As first offered")
    left.plot(*_curve(last), label="At gate closure")
    left.axvline(dispatch.mw.sum(), color=COLOURS[3], linewidth=0.9, label="Generation")
    left.axhline(price, color="black", linewidth=0.9, label=f"Final price at {node}")
    left.set(title="All offers", xlabel="MW", ylabel="$/MWh")
    left.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
    firm = last.plant.map(dispatch.set_index("plant").firm)
    largest = last.mw.groupby(firm).sum().nlargest(len(COLOURS)).index
    curves = [right.plot(*_curve(last[firm == name]))[0] for name in largest]
    if curves:
        _legend(right, curves, largest, loc="upper left", bbox_to_anchor=(1, 1))
    right.set(title="By firm, at gate closure", xlabel="MW")
    if len(last) and last.end_price.max() > (top := max(3 * price, 100)):
        left.set_ylim(-0.03 * top, top)
    return figure


def _end_price(bands: pd.DataFrame, mw: Any) -> Any:
    return bands.price + (bands.end_price - bands.price) * mw / bands.mw.clip(lower=1e-9)


def _cut(bands: pd.DataFrame, limit_mw: Any) -> pd.DataFrame:
    below = bands.groupby("plant").mw.cumsum() - bands.mw
    mw = (bands.plant.map(limit_mw).fillna(0) - below).clip(0, bands.mw)
    return bands.assign(mw=mw, end_price=_end_price(bands, mw))


def _curve(bands: pd.DataFrame) -> tuple[Any, Any]:
    """The corners of the supply curve made of some bands, step or sloped."""
    start, end, mw = (bands[name].to_numpy() for name in ("price", "end_price", "mw"))
    price, flat = np.unique(np.r_[start, end])[:, None], end <= start
    sloping = np.clip((price - start) / np.where(flat, 1, end - start), 0, 1)
    sides = [np.where(flat, reached, sloping) @ mw for reached in (price > start, price >= start)]
    return np.column_stack(sides).ravel(), np.repeat(price, 2)


def congestion(results: Results) -> Figure:
    flows = results.table("flows", ["line", "at_limit", "rental"]).groupby("line")
    lines = flows.agg(full=("at_limit", "mean"), rental=("rental", "sum"))
    lines = lines.sort_values(["full", "rental"]).tail(MOST_BARS)
    figure, (left, right) = canvas(2, 0.9 + 0.2 * len(lines), sharey=True)
    left.barh(lines.index, 100 * lines.full, color=COLOURS[3])
    left.set(
        title="Time at a limit",
        xlabel="% of dispatch intervals",
        xlim=(0, max(1, 105 * lines.full.max())),
    )
    if not lines.full.any():
        left.set(xticks=[], xlabel="")
        left.grid(False)
        left.text(0.5, 0.5, "No line reached a limit", ha="center", transform=left.transAxes)
    right.barh(lines.index, lines.rental / 1000)
    right.set(title="Rental, from congestion and losses", xlabel="$ thousand")
    return figure


def storage(results: Results) -> Figure:
    rows = results.table("storage", ["time", "lake", "stored_gwh"])
    wide = _over_time(results, rows, "lake", "stored_gwh")
    capacity = {lake.name: lake.capacity_gwh for lake in results.system.lakes}
    figure, (left, right) = canvas(2)
    left.plot(wide.sum(axis=1))
    left.set(title="All lakes", ylabel="GWh")
    right.set_prop_cycle(color=mpl.colormaps["tab10"](range(10)))
    curves = right.plot(wide.index, (100 * wide / pd.Series(capacity)[wide.columns]).to_numpy())
    _legend(
        right, curves[:MOST_BARS], wide.columns[:MOST_BARS], loc="upper left", bbox_to_anchor=(1, 1)
    )
    right.set(title="Each lake", ylabel="% full")
    date_axis(left, most=6)
    date_axis(right, most=6)
    return figure


def profits(firms: pd.DataFrame) -> Figure:
    shown = firms.sort_values("revenue").tail(MOST_BARS)
    figure, (axes,) = canvas(height=1.1 + 0.3 * len(shown))
    at = np.arange(len(shown))
    bars = [("Profit", shown.profit, COLOURS[2]), ("Cost", shown.cost, COLOURS[5])]
    if shown.storage_gain_mwh.any():
        bars.insert(1, ("Net of storage", shown.net_profit, COLOURS[0]))
    height = 0.8 / len(bars)
    for k, (label, dollars, colour) in enumerate(bars):
        axes.barh(at + 0.4 - (k + 0.5) * height, dollars / 1e6, height, color=colour, label=label)
    axes.set(yticks=at, yticklabels=shown.firm, xlabel="$ million")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
