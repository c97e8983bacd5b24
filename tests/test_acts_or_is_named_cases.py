"""For each setting and column: a change, a market in which it matters, and one in which it cannot.

A market is a dict. A key is a setting, a file's name, or `table/row/column` for one cell.
"""

from datetime import date, timedelta
from typing import NamedTuple

import history_files as files
from emi_files import FINAL, LAKE, OFFERS, offer

DAY = "2024-07-01"


class Case(NamedTuple):
    change: dict
    on: dict = {}  # noqa: RUF012  what the plain market needs, for the change to matter
    idle: dict | None = None  # what makes it idle there
    idle_change: dict | None = None  # if that takes another change


def table(header, *rows):
    return "\n".join([header, *rows]) + "\n"


def monthly(header, *cells):
    return table(header, *(each.format(m) for each in cells for m in range(1, 13)))


def series(**values):
    """Constant, through the day and its neighbours."""
    days = ("2024-06-30", DAY, "2024-07-02")
    cells = ",".join(map(str, values.values()))
    return table(",".join(["trading_date", *values]), *(f"{day},{cells}" for day in days))


def given(quantity, **values):
    return {f"series.{quantity}": f"{quantity}.csv", f"{quantity}.csv": series(**values)}


def generation(**mw):
    fuels = {"wind": "wind", "gas": "gas", "breeze": "wind"}
    found = {code: ("AAA2201", fuels[code], value) for code, value in mw.items()}
    return table(files.GENERATION, *files.generation_rows(found, date(2024, 7, 1)))


def export(**mw):
    day = date(2024, 7, 1)
    rows = [f"{s}0331,NWK,GN,TPNZ,kWh,X,F,{day},{files.values(day, v)}" for s, v in mw.items()]
    return table(files.EXPORT, *rows)


def daily(header, *cells):
    days = (date(2024, 6, 28) + timedelta(days=k) for k in range(len(cells)))
    return table(header, *(f"{d},23:59:59,{c},320" for d, c in zip(days, cells, strict=True)))


PLAIN = {
    "engine": "highs",
    "run.start": DAY,
    "rules.dispatch_every": "30min",
    "rules.long_periods": 0,
    "rules.short_periods": 0,
    "rules.gate_closure": "0min",
    "demand.mean_mw": 500,
    "demand.variability": 0.1,
    "fuels.price_per_gj.gas": 10,
    "fuels.price_per_gj.coal": 4,
    "nodes.csv": table("name,load_share", "A,3", "B,1", "C,0", "S,1"),
    "lines.csv": table(
        "name,from_node,to_node,capacity_mw,kind,reactance",
        *("AB,B,A,150,AC,2", "BC,B,C,500,AC,2", "CA,C,A,500,AC,2", "Link,S,A,30,DC,"),
    ),
    "plants.csv": table(
        "name,firm,node,fuel,capacity_mw,cost,cost_slope,heat_rate,capacity_factor",
        *("Coal,X,B,coal,250,5,,10,", "Gas,Y,C,gas,300,5,0.2,8,", "Peak,Y,A,diesel,400,300,,,"),
        *("Wind,Z,S,wind,100,0,,,0.4", "Sun,Z,S,solar,50,0,,,0.2", "South,X,S,gas,150,120,,,"),
    ),
}
SCHEDULED = {"rules.long_periods": 4, "rules.long_every": "2h"}
UNSCHEDULED = {"rules.long_periods": 0}
CHASING = SCHEDULED | {"agents.firms.X": "price-chasing", "forecasts.demand.error": 0.3}
NO_BREAKDOWNS = {"plants.csv/Coal/outages_a_year": 0}
BREAKDOWNS = {"plants.csv/Coal/outages_a_year": 900, "plants.csv/Coal/repair_hours": 6}
LINE_BREAKDOWNS = {"lines.csv/AB/outages_a_year": 900}
UNFORCED = {"outages.forced": False}
SHORT_OF_PLANT = {"demand.mean_mw": 1600}
SLOW_COAL = {"plants.csv/Coal/ramp_down_mw_per_hour": 2, "plants.csv/Gas/ramp_down_mw_per_hour": 2}
SWINGS = [300 + 300 * (hour % 12 < 6) for hour in range(24)]
SHAPE = {
    "daily_shape.csv": table(
        "hour,winter_weekday,winter_weekend,summer_weekday,summer_weekend",
        *(f"{hour}{f',{mw / 500}' * 4}" for hour, mw in enumerate(SWINGS)),
    )
}
RAMPING = SLOW_COAL | SHAPE
GIVEN_DEMAND = given("demand", A=300, B=100, S=100)
GENERATION = {"demand.files": ["md.csv"], "md.csv": generation(gas=range(400, 640, 5))}
SITES = {"sites.csv": table("site,node", "AAA,A", "BBB,B", "SSS,S")}
EXPORT = SITES | {"demand.files": ["gx.csv"], "gx.csv": export(AAA=300, BBB=100, SSS=100)}
NO_FILES = {"demand.files": []}
RESERVE = {
    "rules.reserve": True,
    "reserve.minimum_risk_mw": 40,
    "reserves.csv": table(
        "plant,node,product,mw,price,share_of_output",
        *("Gas,,fast,20,3,", "Gas,,sustained,20,3,", ",A,fast,300,9,", "Peak,,sustained,300,9,"),
        *("South,,fast,100,7,", "South,,sustained,100,7,"),
    ),
}
RESERVE_OFF = {"rules.reserve": False}
LAKES = {
    "lakes.csv": table("name,capacity_gwh,inflow_sigma", "Big,100,0.5", "Small,20,0"),
    "inflows.csv": monthly("lake,month,mw", "Big,{},60", "Small,{},10"),
    "plants.csv/Dam": {"firm": "W", "node": "A", "fuel": "hydro", "capacity_mw": 150},
    "plants.csv/Weir": {"firm": "V", "node": "A", "fuel": "hydro", "capacity_mw": 30},
    "plants.csv/Dam/lake": "Big",
    "plants.csv/Weir/lake": "Small",
    "agents.firms.W": "water-value",
    "strategies.water-value.use": "water-value",  # so that it values what is left, with any options
}
NO_LAKES = dict.fromkeys(LAKES)
MONTHS = LAKES | {
    "months.csv": monthly(
        "month,demand_factor,storage_mean_gwh,storage_sd_gwh,opening_gwh", "{},1,60,5,50"
    ),
    "months.csv/5/demand_factor": 1.1,
}
RIVERS = LAKES | {
    "hydro.rivers": True,
    "places.csv": table(
        "name,lake,kind,capacity_mm3,inflow_cumecs",
        *("Top,Big,reservoir,100,10", "Mid,Big,pond,0.2,5", "Side,Big,junction,0,2"),
    ),
    "stations.csv": table(
        "name,plant,source,target,mw_per_cumec,share",
        *("Upper,Dam,Top,Mid,1.8,1", "Lower,Dam,Mid,SEA,1.8,1"),
    ),
    "flows.csv": table("source,target,least_cumecs", "Top,SEA,4", "Side,Mid,0"),
}
POOLED = {"hydro.rivers": False}
GIVEN_INFLOW = given("inflow", Big=50, Small=5)
CUTS = LAKES | {"strategies.water-value.file": "{cuts}", "hydro.rivers": False}
BATTERY = (
    SHAPE
    | {"rules.long_periods": 12}
    | {
        "plants.csv/Cell": {"firm": "Z", "node": "A", "fuel": "battery", "capacity_mw": 20},
        "plants.csv/Cell/storage_mwh": 20,
        "plants.csv/Cell/efficiency": 0.9,
    }
)
BIDS = {"bids.csv": table("name,node,mw,price", "Mill,A,20,200")}
OUTAGE = {"outages.csv": table("plant,line,start,end", f"Coal,,{DAY} 06:00,{DAY} 09:00")}
LINE_OUTAGE = OUTAGE | {"outages.csv/0/plant": "", "outages.csv/0/line": "AB"}
NEXT_YEAR = {"run.start": "2026-07-01"}
SCRIPT = SCHEDULED | {
    "forecasts.csv": table("node,plant,trading_date,trading_period,lead,mw", f"A,,{DAY},20,2h,20")
}
CONTRACT = {f"contracts.c.{k}": v for k, v in {"seller": "X", "node": "A", "price": 90}.items()}
HEDGE = CONTRACT | {"contracts.c.mw": 50}
LEVY = """
class Levy:
    def __init__(self, share=0.1):
        self.share = share
    def payments(self, settlement):
        return -self.share * settlement.revenue
def floor(mw):
    return [mw.output["Peak"] >= 20]
"""
LEARNING = {"agents.firms.Y": "roth-erev", "strategies.roth-erev.times_of_day": 1}
LEARNING |= {"strategies.roth-erev.initial_propensity": 1, "strategies.roth-erev.prices": 21}
NOT_LEARNING = {"agents.firms.Y": None}
OWN_OFFERS = table("plant,band,mw,price", "Coal,1,250,{}", "South,1,150,130")
REPLAY = {"agents.firms.X": "replay", "strategies.replay.file": "a.csv"}
REPLAY |= {"a.csv": OWN_OFFERS.format(40), "b.csv": OWN_OFFERS.format(150)}
REAL_OFFERS = REPLAY | {
    "units.csv": table("unit,plant", "AAA2201 COL1,Coal", "AAA2201 STH1,South"),
    "strategies.replay.file": "real.csv",
    "real.csv": OFFERS
    + "".join(offer("AAA2201 STH1", n, [(100, 130)]) for n in range(1, 49))
    + "".join(offer("AAA2201 COL1", n, [(250, 40)], latest="YN"[n == 30]) for n in range(1, 49))
    + offer("AAA2201 COL1", 30, [(250, 90)], sent="2024-07-01,00:00:00.000"),
}
NO_REPLAY = {"agents.firms.X": None, "strategies.replay.file": None}
HISTORY = {
    "history.folders": ["past"],
    "past/202407_Generation_MD.csv": generation(gas=450, wind=30),
}
NO_HISTORY = {"history.folders": []}
METERS = HISTORY | {
    "meters.csv": table(
        "station,connections,plant,typical_mw,embedded_mw",
        *("gas,AAA2201,Gas,50,0", "wind,AAA2201,Wind,5,0", "gone,CCC2201,Sun,5,0"),
    )
}
EMBEDDED = METERS | SITES | {"past/202407_Grid_export.csv": export(AAA=300, BBB=100, SSS=100)}
OUT = "200,XYZ_1,continuous,Confirmed"
CODES = HISTORY | {
    "outage_codes.csv": table("code,plant", "XYZ,Coal"),
    "past/pocp_generation.csv": table(
        files.REGISTER,
        f"1,2024-06-01 00:00:00,2024-06-02 06:00:00,2024-06-02 09:00:00,{OUT}",
        f"2,2024-08-01 00:00:00,{DAY} 06:00:00,{DAY} 12:00:00,{OUT}",
    ),
}
SEASONS = HISTORY | {"load_seasons.csv": table("node,month,mw", "B,7,40")}
FLOW = "Date,Time,Flow (m³/s),QualityCode"
LEVELS = LAKE.strip()
GAUGES = LAKES | {
    "history.folders": ["past"],
    "past/SI_AAA_Natural_Alpha_Inflow.csv": daily(FLOW, 10, 20, 30, 40, 50, 60),
    "past/SI_BBB_Natural_Beta_Inflow.csv": daily(FLOW, 5, 5, 5, 5, 5, 5),
    "past/SI_AAA_Storage_LakeBig.csv": daily(LEVELS, *["1,50,"] * 6),
    "gauges.csv": table("place,choice,gauge", "Big,2,Alpha", "Big,3,Beta", "Big,2,"),
    "yields.csv": table("lake,flood_mw,flood_loss,mw_per_cumec", "Big,20,0.5,1"),
}
CHAIN_GAUGES = (
    GAUGES
    | RIVERS
    | {
        "gauges.csv": table("place,gauge", "Top,Alpha", "Mid,Beta", "Side,Beta"),
        "yields.csv": table("lake,usable_share", "Big,0.9", "Big,0.5"),
        "yields.csv/1/on_chains": True,
    }
)
BLOCK = [{"share": 1, "price": 5000}]
SHORT_OF_RESERVE = RESERVE | {"reserve.minimum_risk_mw": 900}
CASES = {}


def add(key, value, on=None, idle=None, idle_change=None, **also):
    """`key` is what is changed. Its case is filed without the names in it."""
    parts = key.split("/")
    filed = also.pop("filed", f"{parts[0]}/{parts[-1]}" if parts[1:] else key)
    CASES[filed] = Case({key: value} | also.get("together", {}), on or {}, idle, idle_change)


def add_all(prefix, values, on=None, idle=None):
    for name, value in values.items():
        add(f"{prefix}{name}", value, on, idle)


# The run, and the rules.
NO_CHANCE = {"demand.variability": 0, "plants.csv/Wind": None, "plants.csv/Sun": None}
add_all("run.", {"start": "2024-07-06", "days": 2})
add("run.seed", 1, idle=NO_CHANCE)
add("run.warm_up_days", 1, LEARNING, NOT_LEARNING)
add("constraints", "own.py:floor", {"own.py": LEVY, "engine": "cvxpy"})
add_all("rules.", {"scarcity": BLOCK, "preset": "2024"}, SHORT_OF_PLANT)
add("rules.surplus_price", -50, RAMPING)
add("rules.pricing", "ex-post", {"rules.dispatch_every": "15min"})
add("rules.constrained_on", False, RAMPING | {"rules.constrained_on_ramping_down": True})
add("rules.constrained_on_ramping_down", True, RAMPING, {"rules.constrained_on": False})
add_all("rules.", {"price_cap": 100, "day_ahead": True, "offer_format": "pwl", "bands": 2})
add_all("rules.", {"long_periods": 2, "short_periods": 1, "dispatch_every": "15min"})
add_all("rules.", {"price_tick": 7, "mw_tick": 7})
add("rules.reserve", True, RESERVE | RESERVE_OFF)
add("rules.offer_cap", 100, idle={"rules.price_cap": 90})
add("rules.day_ahead_time", "20h", {"rules.day_ahead": True}, {"rules.day_ahead": False})
add_all("rules.", {"long_every": "3h", "long_offset": "30min"}, SCHEDULED, UNSCHEDULED)
add("rules.short_every", "1h", {"rules.short_periods": 1}, {"rules.short_periods": 0})
add_all("rules.", {"gate_closure": "1h", "offers_at_cost": True}, CHASING)
add("rules.rebidding", False, CHASING, UNSCHEDULED)
add("rules.rebid_limit_price", 1, CHASING, {"rules.rebidding": False})
VARYING = (
    SCHEDULED
    | REPLAY
    | {"a.csv": table("plant,lead,band,mw,price", "Coal,,1,250,40", "Coal,1h,1,100,40")}
)
add("rules.rebid_limit_mw", 1, VARYING, {"rules.rebidding": False})

# The world.
add_all("demand.", {"mean_mw": 450, "variability": 0.2}, idle=GIVEN_DEMAND)
add("demand.persistence_days", 5, idle={"demand.variability": 0})
add("demand.holidays", True, {"run.start": "2024-12-25"}, {"run.start": DAY} | GIVEN_DEMAND)
WINDY = {"persistence_hours": 3, "smoothing_hours": 6, "correlation": 0.9, "spread": 0.2}
WINDY |= {"peak": 1, "seasonal_swing": 0.4, "daily_swing": 0.4}
add_all("wind.", WINDY, {"lines.csv/Link/capacity_mw": 300}, given("potential", Wind=50))
add("demand.scale", 0.9)
add("demand.files", ["md.csv"], GENERATION | NO_FILES)
add("demand.generation_scale", 0.9, GENERATION, EXPORT)
add("demand.grid_export_scale", 0.9, EXPORT, GENERATION)
add("demand.smooth", False, GENERATION | {"rules.dispatch_every": "15min"}, NO_FILES)
for kind, plant in (("demand", None), ("wind", "Wind"), ("solar", "Sun")):
    without = {f"plants.csv/{plant}": None} if plant else UNSCHEDULED
    add_all(f"forecasts.{kind}.", {"error": 0.2, "bias": 0.2}, SCHEDULED, without)
    error = f"forecasts.{kind}.error"
    add(f"forecasts.{kind}.persistence", 0.1, SCHEDULED | {error: 0.2}, {error: 0})
add("hydro.opening_gwh", 0, LAKES, NO_LAKES)
add_all("hydro.", {"inflow_scale": 2, "terminal_values": [[200, 500]]}, LAKES, NO_LAKES)
add("hydro.rivers", True, RIVERS | {"hydro.rivers": None}, dict.fromkeys(RIVERS))
STORAGE = {"gwh.csv": table("date,storage_gwh", "2024-06-30,0", f"{DAY},0")}
add("hydro.storage_files", ["gwh.csv"], LAKES | STORAGE)
OWN_PRICE = {"plants.csv/Gas/fuel_price": 9}
add("fuels.price_per_gj.gas", 20, idle=OWN_PRICE, filed="fuels.price_per_gj.*")
MISSPELT = {"fuels.co2_per_gj.cole": 0.2}
add(
    "fuels.co2_per_gj.coal",
    0.2,
    {"fuels.carbon_price": 50, "fuels.co2_per_gj.gas": 0.05} | {"fuels.co2_per_gj.coal": 0.1},
    {},
    MISSPELT,
    filed="fuels.co2_per_gj.*",
)
add("fuels.carbon_price", 50, idle=given("cost", Coal=40, Gas=90))
add("outages.forced", False, BREAKDOWNS, NO_BREAKDOWNS)
add_all("reserve.", {"risks": ["Coal"], "minimum_risk_mw": 60}, RESERVE, RESERVE_OFF)
add_all("reserve.", {"free_mw": [35, 35], "shared_mw": 30}, RESERVE, RESERVE_OFF)
add("reserve.hvdc_cover_mw", 30, RESERVE | {"reserve.minimum_risk_mw": 0}, RESERVE_OFF)
BLOCKS = {"fast_scarcity": [[9000, 1]], "sustained_scarcity": [[9000, 1]]}
add_all("reserve.", BLOCKS, RESERVE, RESERVE_OFF)
add("history.folders", ["past"], HISTORY | NO_HISTORY)
add("history.without", ["demand"], HISTORY, NO_HISTORY)
NO_EXPORT = {"past/202407_Grid_export.csv": None}
add("history.usual_load_mw.AAA", 350, EMBEDDED, NO_EXPORT, filed="history.usual_load_mw.*")
for quantity, values, market in (
    ("demand", {"A": 100}, {}),
    ("potential", {"Wind": 90}, {}),
    ("must_run", {"Peak": 50}, {}),
    ("inflow", {"Big": 200}, LAKES),
    ("inflow_cumecs", {"Top": 90}, RIVERS),
    ("fuel_price", {"gas": 20}, {}),
    ("carbon_price", {"carbon": 50}, {}),
    ("cost", {"Coal": 70}, {}),
):
    add(f"series.{quantity}", "own.csv", market | {"own.csv": series(**values)})
add("report.metered", ["md.csv"], {"md.csv": GENERATION["md.csv"]})
PRICES = FINAL + "".join(f"{DAY},{n},AAA2201,80\n" for n in range(1, 49))
add("report.prices", ["final.csv"], SITES | {"final.csv": PRICES})

# Who trades, and on what terms.
AT_COST = {"rules.offers_at_cost": True}
STRATEGIC = "supply-function"
add("agents.default", STRATEGIC, idle=AT_COST)
add("agents.cost", STRATEGIC, AT_COST, {"rules.offers_at_cost": False})
RETIRED = {"structure.retire": ["Coal", "South"]}
add("agents.firms.X", STRATEGIC, idle=RETIRED, filed="agents.firms.*")
add("agents.plants.Coal", STRATEGIC, idle=RETIRED, filed="agents.plants.*")
for name, value in {"seller": "Y", "buyer": "Y", "node": "B", "price": 70, "mw": 20}.items():
    add(f"contracts.c.{name}", value, HEDGE, filed=f"contracts.*.{name}")
for name in ("load_share", "capacity_share"):
    terms = {"contracts.c.seller": "X", "contracts.c.price": 90, f"contracts.c.{name}": 0.2}
    add(f"contracts.c.{name}", 0.4, terms, filed=f"contracts.*.{name}")
OWN_RULE = {"own.py": LEVY, "extra_rules.levy.use": "own.py:Levy"}
add("extra_rules.levy.share", 0.2, OWN_RULE, filed="extra_rules.*.*")
OWN = {"agents.firms.X": "own", "strategies.own.use": "marginal-cost"}
add("strategies.own.use", STRATEGIC, OWN, {"agents.firms.X": None}, filed="strategies.*.*")
WATER = "strategies.water-value."
add(
    f"{WATER}file",
    "{cuts}",
    CUTS | {f"{WATER}file": None},
    {"agents.firms.W": None} | {"hydro.terminal_values": [[200, 50]]},
)
add(f"{WATER}first_week", "2024-06-24", CUTS, {f"{WATER}file": None})
add(f"{WATER}winter", [50, 0, 0], LAKES, CUTS)
add(f"{WATER}summer", [50, 0, 0], LAKES | {"run.start": "2024-02-05"}, {"run.start": DAY})
add_all(WATER, {"markup": 30, "spread": [0.2, 2]}, LAKES, CUTS)
add(f"{WATER}fuel_power", 1, LAKES, CUTS)
add(f"{WATER}fuel_reference", 30, LAKES | {f"{WATER}fuel_power": 1}, {f"{WATER}fuel_power": 0})
add(f"{WATER}own_lake_weight", 1, LAKES, CUTS)
add(f"{WATER}revalue_every", "12h", LAKES, NO_LAKES)
AT_ONCE = {"notice_days": 0, "ramp_days": 0}
SMELTER = {"firm": "Z", "node": "A", "fuel": "dry-year load", "capacity_mw": 20, "cost": 10}
DRY_YEAR = {"plants.csv/Pots": SMELTER, "run.days": 2, "strategies.dry-year.options": [AT_ONCE]}
OTHER_TERMS = {"options": [AT_ONCE | {"mw": 5}], "threshold_scale": 100}
add_all("strategies.dry-year.", OTHER_TERMS, DRY_YEAR, {"run.days": 1})
VALUE = "strategies.lake-value."
VALUING = LAKES | {"agents.firms.W": "lake-value", "hydro.opening_gwh": 80}
NOT_VALUING = {"agents.firms.W": None}
add_all(
    VALUE,
    {"usual_value": 20, "storage_power": 0, "inflow_power": 3, "spill_margin": 0.9}
    | {"gas_power": 2, "coal_power": 2, "coal_limit": 0.1, "own_lake": 40},
    VALUING,
    NOT_VALUING,
)
USUAL = {"inflows.csv": monthly("lake,month,mw,usual_gwh", "Big,{},60,50", "Small,{},10,10")}
add("inflows.csv/6/usual_gwh", 90, VALUING | USUAL, NOT_VALUING)
COMMIT = "strategies.self-commitment."
# Coal pays only in the busy half of the day, so it stops and starts.
COMMITTING = SHAPE | SCHEDULED | {"rules.long_periods": 24, "agents.default": "self-commitment"}
COMMITTING |= {"plants.csv/Coal/cost": 80, "plants.csv/Coal/minimum_mw": 20}
NOT_COMMITTING = {"agents.default": None}
add_all(
    COMMIT,
    {"price_impact": 1, "cost_multiples": {"Coal": 0.2}, "coal_limit": 0.1}
    | {"gas_scarcity": 1, "spread": 1, "peaker_multiple": 2, "base": STRATEGIC},
    COMMITTING,
    NOT_COMMITTING,
)
SCARCITY = f"{COMMIT}gas_scarcity"
add(f"{COMMIT}ample_gas_cost", 10, COMMITTING | {SCARCITY: 1}, {SCARCITY: 0})
PLAN = "strategies.gentailer."
PLANNING = LAKES | SCHEDULED | {"agents.firms.W": "gentailer"}
OTHER_PLANS = {"slope": 6, "retail_weight": 1, "standby": 0.5, "base": "water-value"}
add_all(PLAN, OTHER_PLANS, PLANNING, {"agents.firms.W": None})
RETAIL = {"contracts.retail": {"seller": "W", "load_share": 0.2, "price": 90}}
add(f"{PLAN}following", 1, PLANNING | RETAIL, dict.fromkeys(RETAIL))
add(f"{PLAN}ladder", False, PLANNING, {"rules.bands": 4})
add(f"{PLAN}width", 3, PLANNING, UNSCHEDULED)
CHASE = "strategies.price-chasing."
add(f"{CHASE}base", STRATEGIC, CHASING, {"agents.firms.X": None})
add(f"{CHASE}fraction", 0.5, CHASING, UNSCHEDULED)
add(f"{CHASE}undercut", 5, CHASING, {f"{CHASE}fraction": 0})
add(f"{CHASE}max_markup", 5, CHASING, {"rules.gate_closure": "2h"})
BASES = {"agents.firms.X": STRATEGIC, "strategies.other.use": STRATEGIC}
add_all(f"strategies.{STRATEGIC}.", {"slope": 1}, BASES, {"agents.firms.X": None})
add(f"strategies.{STRATEGIC}.base", "roth-erev", BASES, {"agents.firms.X": None})
add_all(
    "strategies.roth-erev.",
    {"initial_propensity": 1e6, "experimentation": 0.1, "recency": 0.9, "own_weight": 0}
    | {"prices": 11, "highest_price": 600, "rule": "original", "temperature": 1e6}
    | {"times_of_day": 48, "steps": 3, "file": "{propensities}"},
    LEARNING,
    NOT_LEARNING,
)
DEAR_WATER = {"strategies.dear.use": "water-value", "strategies.dear.markup": 200}
add(
    "strategies.roth-erev.base",
    "dear",
    LAKES | DEAR_WATER | {"agents.firms.W": "roth-erev"},
    {"agents.firms.W": None},
)
add("strategies.replay.file", "b.csv", REPLAY, {"agents.firms.X": None})
add("strategies.replay.revisions", False, REAL_OFFERS | {"rules.long_periods": 8}, REPLAY)

# The structure, and changes by date.
UNBUILT = {"plants.csv/Coal/capacity_mw": 0}
add("structure.plants.Coal.cost", 50, idle=UNBUILT, filed="structure.plants.*.*")
DC_REACTANCE = {"structure.lines.Link.reactance": 4}
add("structure.lines.AB.reactance", 0.5, {}, {}, DC_REACTANCE, filed="structure.lines.*.*")
add("structure.retire", ["Coal"], idle=UNBUILT)
LATER = UNBUILT | {"changes.2030-01-01.plants.Coal.capacity_mw": 250}
add("structure.split.New", ["Coal"], idle=LATER, filed="structure.split.*")
add("structure.merge.X", ["Y"], filed="structure.merge.*")
for name, value, market, filed in (
    ("plants.Coal.firm", "Y", {}, "plants.*.firm"),
    ("plants.Coal.capacity_mw", 100, {}, "plants.*.capacity_mw"),
    ("plants.Peak.must_run_mw", 50, {}, "plants.*.must_run_mw"),
    ("lines.AB.capacity_mw", 50, {}, "lines.*.capacity_mw"),
    ("nodes.B.load_share", 3, {}, "nodes.*.load_share"),
    ("nodes.B.flat_mw", 90, {}, "nodes.*.flat_mw"),
    ("rules.scarcity", BLOCK, SHORT_OF_PLANT, "rules.*"),
    ("fuels.price_per_gj.gas", 20, {}, "fuels.price_per_gj.*"),
    ("fuels.carbon_price", 50, {}, "fuels.carbon_price"),
    ("reserve.fast_scarcity", [[9000, 1]], RESERVE, "reserve.fast_scarcity"),
    ("reserve.sustained_scarcity", [[9000, 1]], RESERVE, "reserve.sustained_scarcity"),
):
    later = {f"changes.2024-07-02.{name}": value}
    add(f"changes.{DAY}.{name}", value, market, {}, later, filed=f"changes.*.{filed}")

# The tables. A row is found by its name, or else its number.
add(
    "nodes.csv/C/name",
    "D",
    together={"plants.csv/Gas/node": "D"}
    | {"lines.csv/BC/to_node": "D", "lines.csv/CA/from_node": "D"},
)
add("nodes.csv/C/junction", True, {"plants.csv/Gas/node": "B"})
add("nodes.csv/A/contract_mw", 50)
add_all("nodes.csv/B/", {"load_share": 2, "flat_mw": 90}, idle=GIVEN_DEMAND)
add_all("lines.csv/AB/", {"name": "BA", "from_node": "C", "to_node": "C", "capacity_mw": 50})
add("lines.csv/AB/kind", "DC")
add("lines.csv/Link/reverse_mw", 5)
add("lines.csv/AB/reactance", 0.5, {}, {}, {"lines.csv/Link/reactance": 4})
add("lines.csv/AB/loss_coefficient", 0.0002)
LOSSY = "lines.csv/AB/loss_coefficient"
add("lines.csv/AB/loss_step_mw", 30, {LOSSY: 0.0002}, {LOSSY: 0})
add("lines.csv/AB/outages_a_year", 900, idle=UNFORCED)
add("lines.csv/AB/repair_hours", 40, LINE_BREAKDOWNS, {"lines.csv/AB/outages_a_year": 0})
add("lines.csv/Link/poles", 2, {"lines.csv/Link/outages_a_year": 900}, UNFORCED)
add_all("plants.csv/Coal/", {"name": "Ash", "firm": "Y", "node": "A", "capacity_mw": 100})
add_all("plants.csv/Coal/", {"fuel": "gas", "cost_slope": 1, "co2_per_mwh": 5})
add("plants.csv/Gas/cost", 9, idle=given("cost", Gas=90))
add("plants.csv/Gas/heat_rate", 9)
add("plants.csv/Gas/fuel_price", 12, idle=given("fuel_price", gas=9))
add("plants.csv/Peak/must_run_mw", 50, idle=given("must_run", Peak=20))
add_all("plants.csv/Gas/", {"ramp_up_mw_per_hour": 2, "ramp_down_mw_per_hour": 2}, SHAPE)
add("plants.csv/Weir/lake", "Big", LAKES)
add("plants.csv/Wind/capacity_factor", 0.6, idle=given("potential", Wind=50))
add("plants.csv/Coal/outages_a_year", 900, idle=UNFORCED)
add_all("plants.csv/Coal/", {"repair_hours": 0.1, "outage_mw": 20}, BREAKDOWNS, NO_BREAKDOWNS)
add_all("plants.csv/Cell/", {"storage_mwh": 60, "efficiency": 0.5}, BATTERY)
add("plants.csv/Coal/start_cost", 500, OUTAGE)
add_all(
    "plants.csv/Coal/",
    {"notice_hours": 30, "minimum_mw": 100, "minimum_on_hours": 30, "minimum_off_hours": 12},
    COMMITTING,
    NOT_COMMITTING,
)
add_all("bids.csv/0/", {"name": "Pump", "node": "S", "mw": 40, "price": 1}, BIDS)
RENAMED = {"plants.csv/Weir/lake": "Tarn"}
RENAMED |= {"inflows.csv": monthly("lake,month,mw", "Big,{},60", "Tarn,{},10")}
add("lakes.csv/Small/name", "Tarn", LAKES, together=RENAMED)
add("lakes.csv/Big/capacity_gwh", 400, LAKES)
add("lakes.csv/Big/inflow_sigma", 1, LAKES, GIVEN_INFLOW)
STEADY = {"lakes.csv/Big/inflow_sigma": 0}
add_all("lakes.csv/Big/", {"weekly_autocorrelation": 0.9, "regional_correlation": 1}, LAKES, STEADY)
RUNOFF = {"national_correlation": 0.9, "slow_share": 0.4, "base_flow": 0.4}
add_all("lakes.csv/Big/", RUNOFF, LAKES, STEADY)
SLOW_SHARE = "lakes.csv/Big/slow_share"
add("lakes.csv/Big/slow_days", 20, LAKES | {SLOW_SHARE: 0.4}, {SLOW_SHARE: 0})
REGIONAL = "lakes.csv/Big/regional_correlation"
add("lakes.csv/Big/region", "West", LAKES | {REGIONAL: 1}, {REGIONAL: 0})
add("inflows.csv/6/mw", 200, LAKES, GIVEN_INFLOW)
add("inflows.csv/6/lake", "Small", LAKES, GIVEN_INFLOW, together={"inflows.csv/18/lake": "Big"})
add(
    "inflows.csv/6/month",
    1,
    LAKES | {"inflows.csv/0/mw": 200},
    GIVEN_INFLOW,
    together={"inflows.csv/0/month": 7},
)
add("months.csv/5/month", 1, MONTHS, together={"months.csv/0/month": 6})
add("months.csv/6/demand_factor", 1.2, MONTHS, GIVEN_DEMAND)
add_all("months.csv/6/", {"storage_mean_gwh": 100, "storage_sd_gwh": 50}, MONTHS, NO_LAKES)
add("months.csv/6/opening_gwh", 100, MONTHS, {"hydro.opening_gwh": 30})
add("daily_shape.csv/3/hour", 9, SHAPE, GIVEN_DEMAND, together={"daily_shape.csv/9/hour": 3})
for column, start in {"winter_weekday": DAY, "winter_weekend": "2024-07-06"}.items():
    add(
        f"daily_shape.csv/3/{column}",
        0.5,
        SHAPE | {"run.start": start},
        {"demand.files": []} | GIVEN_DEMAND | {"run.start": DAY},
    )
for column, start in {"summer_weekday": "2024-01-08", "summer_weekend": "2024-01-06"}.items():
    add(
        f"daily_shape.csv/3/{column}",
        0.5,
        SHAPE | {"run.start": start},
        GIVEN_DEMAND | {"run.start": DAY},
    )
TIMES = {"start": f"{DAY} 02:00", "end": f"{DAY} 12:00"}
add_all("outages.csv/0/", {"plant": "Gas", "mw": 20} | TIMES, OUTAGE, NEXT_YEAR)
add("outages.csv/0/line", "CA", LINE_OUTAGE, NEXT_YEAR)
add("outages.csv/0/kind", "forced", OUTAGE | {"rules.long_periods": 6}, UNSCHEDULED)
SERVICED = {"maintenance.csv": table("fuel,plant,share,days", "coal,,0.5,0.25")}
UNSERVICED = {"outages.maintenance": False}
add("outages.maintenance", False, SERVICED, {"maintenance.csv": None})
add_all("maintenance.csv/0/", {"share": 0.1, "days": 1, "first_month": 9}, SERVICED, UNSERVICED)
add("maintenance.csv/0/last_month", 3, SERVICED, UNSERVICED)
MISNAMED = {"maintenance.csv/0/fuel": "cole"}
add("maintenance.csv/0/fuel", "gas", SERVICED, MISNAMED, {"maintenance.csv/0/fuel": "coel"})
BY_PLANT = {"maintenance.csv/0/fuel": "", "maintenance.csv/0/plant": "Coal"}
add("maintenance.csv/0/plant", "Gas", SERVICED | BY_PLANT, UNSERVICED)
add_all("forecasts.csv/0/", {"node": "B", "lead": "30min", "mw": 90}, SCRIPT, UNSCHEDULED)
add_all("forecasts.csv/0/", {"trading_date": "2024-06-30", "trading_period": 9}, SCRIPT, NEXT_YEAR)
OF_PLANT = {"forecasts.csv/0/node": "", "forecasts.csv/0/plant": "Coal"}
add("forecasts.csv/0/plant", "Gas", SCRIPT | OF_PLANT, UNSCHEDULED)
add_all(
    "reserves.csv/0/",
    {"plant": "South", "product": "sustained", "mw": 5, "price": 30, "share_of_output": 0.01},
    RESERVE,
    RESERVE_OFF,
)
add("reserves.csv/2/node", "S", RESERVE, RESERVE_OFF)
add("places.csv/Side/name", "Brook", RIVERS, POOLED, together={"flows.csv/1/source": "Brook"})
TARN = {"places.csv/Tarn": {"lake": "Small", "kind": "reservoir", "capacity_mm3": 20}}
TARN |= {"places.csv/Tarn/inflow_cumecs": 3, "flows.csv/1/target": "SEA"}
TARN |= {"stations.csv/Weir": {"plant": "Weir", "source": "Tarn", "target": "SEA"}}
TARN |= {"stations.csv/Weir/mw_per_cumec": 3.6}
add("places.csv/Side/lake", "Small", RIVERS | TARN, POOLED, together={"flows.csv/1/target": "Tarn"})
add_all("places.csv/Mid/", {"kind": "reservoir", "capacity_mm3": 2}, RIVERS, POOLED)
add("places.csv/Mid/inflow_cumecs", 30, RIVERS, POOLED)
add_all("stations.csv/Lower/", {"mw_per_cumec": 1.7}, RIVERS, POOLED)
add("stations.csv/Lower/share", 0.05, RIVERS | {"plants.csv/Dam/must_run_mw": 140}, POOLED)
add(
    "stations.csv/Lower/plant",
    "Tail",
    RIVERS
    | {
        "stations.csv/Third": {"plant": "Tail"}
        | {"source": "Side", "target": "SEA", "mw_per_cumec": 1},
        "plants.csv/Tail": {"firm": "W"}
        | {"node": "B", "fuel": "hydro", "capacity_mw": 50, "lake": "Big"},
    },
    POOLED,
)
add(
    "stations.csv/Lower/source",
    "Side",
    RIVERS
    | {"flows.csv/1/source": "Mid"}
    | {"flows.csv/1/target": "Side", "flows.csv/2": {"source": "Side", "target": "SEA"}},
    POOLED,
)
add("stations.csv/Upper/target", "Side", RIVERS | {"flows.csv/1/most_cumecs": 3}, POOLED)
FLOODED = RIVERS | {"hydro.inflow_scale": 20, "flows.csv/0/most_cumecs": 5}
add("stations.csv/Lower/spillway_cumecs", 1, FLOODED, POOLED)
add_all(
    "flows.csv/0/",
    {"source": "Mid", "target": "Mid", "least_cumecs": 9, "first_month": 9, "last_month": 3}
    | {"from_hour": 12, "to_hour": 12},
    RIVERS,
    POOLED,
)
add("flows.csv/1/most_cumecs", 0.1, RIVERS, POOLED)
add("flows.csv/1/excess_price", 9, RIVERS | {"flows.csv/1/most_cumecs": 0.1}, POOLED)
add("sites.csv/0/node", "C", EXPORT, NO_FILES)
add("sites.csv/0/site", "BBB", EXPORT, NO_FILES, together={"sites.csv/1/site": "AAA"})
add("units.csv/0/plant", "South", REAL_OFFERS, NO_REPLAY, together={"units.csv/1/plant": "Coal"})
SWAPPED = {"units.csv/1/unit": "AAA2201 COL1"}
add("units.csv/0/unit", "AAA2201 STH1", REAL_OFFERS, NO_REPLAY, together=SWAPPED)
add("meters.csv/1/station", "other", METERS | {"meters.csv/1/connections": "DDD2201"}, NO_HISTORY)
add("meters.csv/1/connections", "DDD2201", METERS | {"meters.csv/1/station": "old"}, NO_HISTORY)
add("meters.csv/1/plant", "", METERS, NO_HISTORY)
add("meters.csv/0/typical_mw", 9, EMBEDDED | {"meters.csv/0/embedded_mw": 40}, NO_HISTORY)
add("meters.csv/1/embedded_mw", 20, EMBEDDED, NO_HISTORY)
add_all("outage_codes.csv/0/", {"code": "ZYX", "plant": "Gas"}, CODES, NO_HISTORY)
add_all("load_seasons.csv/0/", {"node": "S", "month": 1, "mw": 90}, SEASONS, NO_HISTORY)
add_all("gauges.csv/0/", {"gauge": "Beta", "factor": 2, "smoothing_days": 3}, GAUGES, NO_HISTORY)
add("gauges.csv/1/choice", 1, GAUGES, NO_HISTORY)
add("gauges.csv/0/place", "Top", CHAIN_GAUGES | {"gauges.csv/0/place": "Mid"}, NO_HISTORY)
add("gauges.csv/2/peak_month", 1, GAUGES, NO_HISTORY)
add("gauges.csv/0/estimate", True, GAUGES, NO_HISTORY)
add_all(
    "yields.csv/0/",
    {"usable_share": 0.5, "flood_mw": 30, "flood_loss": 0.9, "mw_per_cumec": 2},
    GAUGES,
    NO_HISTORY,
)
add("yields.csv/0/lake", "Small", GAUGES, NO_HISTORY)
add(
    "yields.csv/0/on_chains",
    True,
    CHAIN_GAUGES,
    NO_HISTORY,
    together={"yields.csv/1/on_chains": False},
)
