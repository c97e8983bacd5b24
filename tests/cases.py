"""Small vSPD input files, written from scratch in the GDX format."""

import struct
import zlib
from collections import defaultdict

import pandas as pd

import marketsim

SETS = (
    "Map",
    "Defn",
    "BusIsland",
    "NodeBus",
    "Node",
    "Trader",
    "Offer",
    "RiskGroup",
    "OutageBranch",
)


def gdx(symbols, compress=True):
    """The bytes of a file that holds {name: {labels: value}}."""

    def text(string):
        return bytes([len(string)]) + string.encode("latin-1")

    def section(data):
        chunks = [zlib.compress(data[at : at + 30_000]) for at in range(0, len(data), 30_000)]
        return b"".join(struct.pack(">BH", 1, len(c)) + c for c in chunks) if compress else data

    labels = list(
        dict.fromkeys(label for table in symbols.values() for key in table for label in key)
    )
    number = {label: k for k, label in enumerate(labels)}
    head = (
        bytes(17) + b"{" + text("GAMSGDX") + struct.pack("<ii", 7, compress) + text("a") + text("b")
    )
    start, body, entries = len(head) + 52, b"", b""
    for name, table in symbols.items():
        size = len(next(iter(table), ()))
        data = text("_DATA_") + struct.pack(
            f"<Bi{2 * size}i", size, len(table), *[1, 60_000] * size
        )
        for key, value in table.items():
            data += struct.pack(f"<B{size}HBd", 1, *(number[label] for label in key), 10, value)
        kind = 0 if name.endswith(SETS) and "Energy" not in name and "Reserve" not in name else 1
        entries += text(name) + struct.pack(
            "<qiBiiiB", start + len(body), size, kind, 0, len(table), 0, 0
        )
        entries += text("") + struct.pack("<BBi", compress, 0, 0)
        body += section(data + b"\xff")
    table = section(text("_SYMB_") + struct.pack("<i", len(symbols)) + entries)
    names = section(text("_UEL_") + struct.pack("<i", len(labels)) + b"".join(map(text, labels)))
    at = start + len(body)
    offsets = (at, at + len(table), *[at + len(table) + len(names)] * 4)
    return head + struct.pack("<i6q", 19510624, *offsets) + body + table + names


class Case:
    """One interval's v5 tables. A bus has a node of the same name; those named S... are South."""

    def __init__(self, mode=132, **demand):
        self.mode, self.tables = mode, defaultdict(dict)
        for bus, mw in demand.items():
            self.bus(bus).set("NodeParameter", bus, demand=mw)

    def add(self, table, *key, value=1):
        self.tables[table][key] = value
        return self

    def set(self, table, *key, **values):
        self.tables[table].update({(*key, label): value for label, value in values.items()})
        return self

    def bus(self, name, live=True):
        south = name.startswith("S")
        self.add("BusIsland", name, "SI" if south else "NI").node(name, **{name: 1})
        return self.add("BusElectricalIsland", name, value=live * (1 + south))

    def node(self, name, **shares):
        for bus, share in shares.items():
            self.add("NodeBus", name, bus).add("NodeBusAllocationFactor", name, bus, value=share)
        return self

    def branch(self, a, b, mw=1000, name=None, **more):
        values = {"forwardCap": mw, "backwardCap": mw, "susceptance": -1} | more
        return self.add("BranchDefn", name or a + b, a, b).set(
            "BranchParameter", name or a + b, **values
        )

    def offer(self, name, node, *bands, **more):
        self.add("OfferNode", name, node).add("OfferTrader", name, f"T{name}")
        values = {"dispatchable": 1, "rampUpRate": 9999, "rampDnRate": 9999}
        values |= {"resrvGenMax": sum(mw for mw, _ in bands), "maxFactorFIR": 1, "maxFactorSIR": 1}
        for k, (mw, price) in enumerate(bands, 1):
            self.set("EnergyOffer", name, f"t{k}", limitMW=mw, price=price)
        return self.set("OfferParameter", name, **values | more)

    def reserve(self, name, kind, mw, price, **more):
        return self.set("ReserveOffer", name, "FIR", kind, "t1", limitMW=mw, price=price, **more)

    def risk(self, island, kind, **values):
        return self.set("RiskParameter", island, "FIR", kind, **{"adjustFactor": 1} | values)

    def bid(self, name, node, mw, price, **flags):
        self.add("BidNode", name, node).set("BidParameter", name, dispatchable=1, **flags)
        return self.set("EnergyBid", name, "t1", limitMW=mw, price=price)

    def scarcity(self, price=10_000):
        return self.set("Parameter", enrgScarcity=1).set(
            "ScarcityNationalFactor", "t1", factor=1, price=price
        )

    def clear(self, folder, **options):
        return Solved(marketsim.clear(write(folder, [self]), **options))


def symbols(cases, ids=None, times=None, seconds=None):
    """Intervals of one case half an hour apart, unless told otherwise."""
    found = defaultdict(dict, i_gdxDate={("day",): 26, ("month",): 2, ("year",): 2025})
    for k, case in enumerate(cases):
        name, time = ids[k] if ids else "1", times[k] if times else f"{12 + k // 2}:{k % 2 * 3}0"
        when, period = f"26-FEB-2025 {time}", f"TP{int(time[:2]) * 2 + int(time[3:]) // 30 + 1}"
        found["i_caseDefn"][name, "case", "run"] = found["i_dateTimeTradePeriodMap"][
            name, when, period
        ] = 1
        found["i_runMode"] |= {
            (name, "studyMode"): case.mode,
            (name, "intervalLength"): 5 if case.mode == 101 else 30,
        }
        if seconds:
            found["i_priceCaseFilesPublishedSecs"][name, period] = seconds[k]
        for table, records in case.tables.items():
            found[f"i_dateTime{table}"] |= {
                (name, when, *key): value for key, value in records.items()
            }
    return found


def write(folder, cases, **options):
    (folder / "case.gdx").write_bytes(gdx(symbols(cases, **options)))
    return folder / "case.gdx"


class Solved:
    """One interval's results, by name."""

    def __init__(self, results):
        def by(table, key, value):
            return dict(zip(table[key], table[value], strict=True))

        self.results, self.summary = results, results.summary["intervals"][0]
        self.price, self.mw = (
            by(results.prices, "node", "price"),
            by(results.dispatch, "plant", "mw"),
        )
        self.reserve = by(results.dispatch, "plant", "fast_reserve_mw")
        self.flow, self.loss = (by(results.flows, "line", name) for name in ("flow_mw", "loss_mw"))
        self.reserve_price = by(results.reserves.query("product == 'fast'"), "island", "price")


def reference(folder, name):
    """One of vSPD's result files, with its times as ours are written."""
    table = pd.read_csv(folder / f"{name}.csv.gz", dtype={"CaseID": str})
    times = pd.to_datetime(table.DateTime, format="%d-%b-%Y %H:%M").dt.tz_localize(
        "Pacific/Auckland"
    )
    return table.assign(time=times.map({time: time.isoformat() for time in times.unique()}))
