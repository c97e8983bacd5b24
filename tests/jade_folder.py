"""A small JADE folder that uses every feature, and its whole scenario tree as one LP.

The LP is written from the same figures but shares no code with the product.
"""

from itertools import pairwise

import highspy

WEEKS = [(2020, 52), (2021, 1), (2021, 2)]
YEARS = (2000, 2001, 2002)
HOURS = [(60, 132), (50.5, 117.5), (0, 168)]
DEMAND = {"N": (400, 250), "S": (150, 120), "W": (60, 30)}
GAS, CARBON = (6, 8, 7), (25, 40, 30)
RULES = [
    {"flowtype": "generation", "boundtype": "upper", "intercept": 500, "slope": 90, "weeks": [52]},
    {"flowtype": "spill", "boundtype": "lower", "intercept": 100, "slope": 2, "weeks": [1]},
    {"flowtype": "combined", "boundtype": "lower", "intercept": 7500, "slope": 300, "weeks": [2]},
    {"flowtype": "generation", "boundtype": "equality", "intercept": 300, "slope": 9, "weeks": [2]},
]
RULES = [rule | {"station": "top", "reservoir": "High"} for rule in RULES]


def inflow(year, week):
    """Into High, Low and the junction Mid."""
    wet = (0.1, 1, 9)[(year + week) % 3]
    return 60 * wet + week / 4, 20 * wet, 5 + year % 2


def by_week(heading, cells):
    rows = (f"{year},{week},{cells(t)}" for t, (year, week) in enumerate(WEEKS))
    return "\n".join([heading, *rows])


FILES = {
    "run.csv": """% A comment
        Problem start year, 2020
        Problem start week, 52
        Number of weeks, 3
        Sample start year, 2000
        Sample end year, 2002
        Inflow correlation length, 0
        LB flow penalty, 500
        UB flow penalty, 50
        Maximum iterations, 60
        Use saved cuts from,""
        Simulation type, "Monte Carlo" """,
    "hours_per_block.csv": by_week("YEAR,WEEK,peak,off", lambda t: "{},{}".format(*HOURS[t])),
    "demand.csv": "NODE,YEAR,WEEK,peak,off\n"
    + "\n".join(
        f"{node},{year},{week},{peak + 10 * t},{off}"
        for node, (peak, off) in DEMAND.items()
        for t, (year, week) in enumerate(WEEKS)
    ),
    "thermal_stations.csv": """\
        GENERATOR,NODE,FUEL,HEAT_RATE,CAPACITY,OMCOST,START_YEAR,START_WEEK,END_YEAR,END_WEEK
        Old,N,coal,10,80,4,0,0,2021,1
        New,n,GAS,7,120,3,2021,1,0,0   % from the second week""",
    "thermal_fuel_costs.csv": ",,coal,gas,CO2\nCO2_CONTENT,,0.09,0.05,\n"
    + by_week("YEAR,WEEK,,,", lambda t: f"5,{GAS[t]},{CARBON[t]}"),
    "hydro_stations.csv": "GENERATOR,HEAD_WATER_FROM,TAIL_WATER_TO,POWER_SYSTEM_NODE,CAPACITY,"
    """SPECIFIC_POWER,SPILLWAY_MAX_FLOW,OM_COST,OVERSPILL_PENALTY
        Top,High,Mid,S,200,1.5,20,2,-1
        Bottom,Low,Tail,S,250,0.8,0,NA,7""",
    "hydro_arcs.csv": """ORIG,DEST,MIN_FLOW,MAX_FLOW,LB_PENALTY,UB_PENALTY
        ,,,,,
        Mid,Low,na,150,default,NA
        Tail,Sea,170,NA,90""",
    "reservoirs.csv": "RESERVOIR, INFLOW_REGION, INI_STATE\nHigh,SI,90\nLow,SI,10",
    "reservoir_limits.csv": by_week(
        "YEAR,WEEK,Low MAX_LEVEL,High MAX_LEVEL,High MIN_1_LEVEL,High MIN_1_PENALTY,"
        "High MIN_2_LEVEL,High MIN_2_PENALTY",
        lambda t: f"30,{150 - 10 * t},-10,20000,-25,90000",
    ),
    "inflows.csv": "CATCHMENT,,High,Low,Mid\nINFLOW_REGION,,SI,SI,SI\nYEAR,WEEK\n"
    + "\n".join("{},{},{},{},{}".format(y, w, *inflow(y, w)) for y in YEARS for w in range(1, 53)),
    "transmission.csv": """\
        FROM_NODE,TO_NODE,CAPACITY,LOSS_TRANCHE_1,LOSS_FRACTION_1,LOSS_TRANCHE_2,LOSS_FRACTION_2
        S,N,280,100,0.02,300,0.08
        N,S,90,20,0.05,70,0.1
        W,N,50,10,0.01,50,0.03""",
    "line_outages.csv": """YEAR,WEEK,LOADBLOCK,LINE,REDUCTION
        all,1,peak,S_to_N,200
        2020,all,all,N_TO_S,90
        all,all;!1-2,all,W_TO_N,25""",
    "generator_outages.csv": """YEAR,WEEK,LOADBLOCK,STATION,OUTAGE
        2021,1-2,off,New,30
        all,52,peak,Bottom,100
        all,2,all,Wind,5""",
    "fixed_generation.csv": """STATION,NODE,YEAR,WEEK,LOCKBLOCK,MW
        Wind,W,all,all,all,12
        Wind,W,2021,all,peak,6""",
    "demand_response.csv": """SECTOR,TRANCHE,NODE,YEAR,WEEK,LOADBLOCK,MODE,TYPE,BOUND,PRICE
        homes,all,all,all,all,all,power,proportional,1,2000
        mill,one,all;!W,all,all,all,power,absolute,40,150
        mill,cheap,N,all,all,all,energy,absolute,2,10
        mill,dear,N,all,all,all,energy,proportional,0.03,300""",
    "terminal_water_value.csv": "STORED_ENERGY,VALUE\n20,180\n60,70",
}
# The same outages, fixed plant and shedding, as far as the older files can say them.
OLDER = {
    "line_outages.csv": None,
    "generator_outages.csv": None,
    "fixed_generation.csv": None,
    "demand_response.csv": None,
    "transmission_outages.csv": by_week("YEAR,WEEK,S_to_N", lambda t: 200 * (t == 1)),
    "station_outages.csv": by_week("YEAR,WEEK,Old,New,Top,Bottom,Wind", lambda t: f"0,30,0,0,{t}"),
    "fixed_stations.csv": "STATION,NODE,YEAR,WEEK,peak,off\nWind,W,all,all,18,12",
    "lost_load.csv": "NODE,ISLAND,SECTOR,SEGMENT,PROPORTION,BOUND,COST\n"
    + "\n".join(f"{n},NI,homes,a,0.5,0.2,400\n{n},NI,homes,b,1,0.9,2000" for n in DEMAND),
}


def write(folder, changes=None):
    """A change is a file's new text, None to leave it out, or a pair of old and new words."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, change in (FILES | (changes or {})).items():
        if isinstance(change, tuple):
            assert change[0] in FILES[name]
            change = FILES[name].replace(*change, 1)
        if change is not None:
            (folder / name).write_text(change, encoding="utf-8")
    return folder


def tree_optimum(weight=0, share=1 / 3, rules=False, older=False):
    lp = highspy.Highs()
    lp.setOptionValue("output_flag", False)

    def new(upper=highspy.kHighsInf, lower=0):
        return lp.addVariable(lb=lower, ub=upper)

    def excess(over):
        lp.addConstr((amount := new()) >= over)
        return amount

    def line(most_mw, *steps):
        """What leaves one end, and what arrives at the other."""
        parts = [(new(b[0] - a[0]), b[1]) for a, b in pairwise([(0, 0), *steps])]
        lp.addConstr(sum(mw for mw, _ in parts) <= most_mw)
        return sum(mw * (1 + f / 2) for mw, f in parts), sum(mw * (1 - f / 2) for mw, f in parts)

    def week(t, high, low, year):
        into_high, into_low, into_mid = inflow(year, WEEKS[t][1])
        cost = generated = spilled = mill_mwh = north_mwh = 0
        behind = high + 0.0036 * sum(HOURS[t]) * into_high
        for b, hours in enumerate(HOURS[t]):
            peak = b == 0
            demand = {node: mw[b] + 10 * t * peak for node, mw in DEMAND.items()}
            top, top_spill, bottom_spill = new(200 / 1.5), new(), new()
            bottom = new((250 - 100 * (t == 0 and peak and not older)) / 0.8)
            mid, tail = top + top_spill + into_mid, bottom + bottom_spill
            high = high + 0.0036 * hours * (into_high - top - top_spill)
            low = low + 0.0036 * hours * (into_low + mid - tail)
            old, gas = new(80 * (t < 2)), new((120 - 30 * (older or not peak)) * (t > 0))
            hourly = old * (4 + 10 * (5 + 0.09 * CARBON[t])) + top * 1.5 * 2
            hourly += gas * (3 + 7 * (GAS[t] + 0.05 * CARBON[t]))
            hourly += 50 * 2.3 * (excess(top_spill - 20) + excess(mid - 150))
            hourly += 3.6 * (7 * bottom_spill + 90 * excess(170 - tail))
            north = line(280 - 200 * (t == 1 and (peak or older)), (100, 0.02), (300, 0.08))
            south = line(90 * (t > 0 or older), (20, 0.05), (70, 0.1))
            east, west = (line(25 + 25 * (t > 0 or older), (10, 0.01), (50, 0.03)) for _ in "ew")
            wind = 12 + 6 * peak - t if older else 12 + 6 * (peak and t > 0) - 5 * (t == 2)
            net = {
                "N": old + gas + north[1] - south[0] + east[1] - west[0],
                "S": 1.5 * top + 0.8 * bottom - north[0] + south[1],
                "W": wind + west[1] - east[0],
            }
            for node, mw in demand.items():
                first = new(0.1 * mw if older else 40 * (node != "W"))
                homes = new(0.9 * mw if older else mw)
                lp.addConstr(net[node] + first + homes >= mw)
                hourly += (400 if older else 150) * first + 2000 * homes
                if node == "N":
                    mill_mwh, north_mwh = mill_mwh + hours * first, north_mwh + hours * mw
            cost += hours * hourly
            generated, spilled = generated + 1.5 * hours * top, spilled + 1.5 * hours * top_spill
        if not older:
            cheap, dear = new(2000), new(0.03 * north_mwh)
            lp.addConstr(mill_mwh <= cheap + dear)
            cost += 10 * cheap + 300 * dear
        if rules:
            ruled = (
                generated <= 500 + 90 * behind,
                spilled >= 100 + 2 * behind,
                generated + spilled >= 7500 + 300 * behind,
            )
            lp.addConstr(ruled[t])
            if t == 2:
                lp.addConstr(generated == 300 + 9 * behind)
        closing = new(150 - 10 * t, -25), new(30)
        lp.addConstr(closing[0] == high)
        lp.addConstr(closing[1] == low)
        cost += 20000 * excess(0 - closing[0]) + 70000 * excess(-10 - closing[0])
        if t == 2:
            mwh = (2.3 * closing[0] + 0.8 * closing[1]) / 0.0036
            return cost + 70 * excess(60_000 - mwh) + 110 * excess(20_000 - mwh)
        futures, level = [week(t + 1, *closing, y) for y in YEARS], new()
        tail_mean = level + sum(excess(each - level) for each in futures) / (3 * share)
        return cost + (1 - weight) * sum(futures) / 3 + weight * tail_mean

    lp.minimize(sum(week(0, 90, 10, year) for year in YEARS) / 3)
    assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return lp.getObjectiveValue()
