"""Names the free text in a scenario that is nearly, but not quite, something that it knows."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher
from itertools import combinations

from marketsim.formats.scenario.system import Tables
from marketsim.market.settings import Settings
from marketsim.system.assets import CHARGING, LOAD_FUELS, Plant, System
from marketsim.system.errors import unaccented
from marketsim.system.fuel_names import KNOWN_FUELS, likely_fuel
from marketsim.system.wording import listed

# Words that do not tell one firm or region from another.
FILLERS = {
    *("ltd", "limited", "inc", "plc", "co", "company", "corp", "corporation", "group", "holdings"),
    *("the", "energy", "power", "generation", "nz", "new", "zealand", "region"),
}
SHORT_FORMS = {"northisland": "ni", "southisland": "si"}
MOST_COMPARED = 300  # names, each with every other
SHORTEST_MISTYPED = 6  # letters; shorter names differ by one on purpose
ADVICE = {
    "wind": "To follow the weather, it needs the fuel `wind` and a capacity_factor.",
    "solar": "To follow the sun, it needs the fuel `solar` and a capacity_factor.",
    "battery": "To store energy, it needs the fuel `battery`, storage_mwh and efficiency.",
    "hydro": "To be limited by water, it needs a lake.",
}


def near_misses(tables: Tables, systems: Sequence[System], settings: Settings) -> list[str]:
    """Notes on fuels that are not known, and on names so alike that they may be meant as one."""
    plants = {plant.name: plant for system in systems for plant in system.plants}
    notes = _fuel_notes(list(plants.values()), has_lakes=bool(tables.lakes.records))
    firms = [plant.firm for system in systems for plant in system.plants]
    for first, second in _alike(firms):
        notes.append(f"{first!r} and {second!r} are treated as two firms.")
    for first, second in _alike(lake.region for lake in tables.lakes.records):
        notes.append(f"{first!r} and {second!r} are treated as two regions, with unrelated rain.")
    added = {
        "plants": (settings.structure.plants, [row.name for row in tables.plants.records]),
        "lines": (settings.structure.lines, [row.name for row in tables.lines.records]),
    }
    for key, (given, existing) in added.items():
        for name in (name for name in given if name not in existing):
            if same := [old for old in existing if _are_alike(_core(name), _core(old))]:
                notes.append(
                    f"structure.{key}.{name} is added beside {same[0]!r}, not in its place."
                )
    return notes


def _fuel_notes(plants: list[Plant], has_lakes: bool) -> list[str]:
    by_fuel: dict[str, list[Plant]] = defaultdict(list)
    for plant in plants:
        if plant.capacity_mw and plant.fuel not in (*KNOWN_FUELS, *LOAD_FUELS, CHARGING):
            by_fuel[plant.fuel].append(plant)
    notes = [_unknown_fuel(fuel, burners) for fuel, burners in by_fuel.items()]
    # Where there are no lakes at all, a cost may well stand for the water.
    unlimited = [
        plant.name
        for plant in plants
        if plant.fuel == "hydro"
        and plant.lake is None
        and plant.must_run_mw < plant.capacity_mw
        and (has_lakes or not (plant.cost or plant.cost_slope))
    ]
    if unlimited:
        notes.append(f"Hydro plant with no lake never runs short of water: {listed(unlimited)}.")
    return notes


def _unknown_fuel(fuel: str, plants: list[Plant]) -> str:
    likely = likely_fuel(fuel)
    note = f"The fuel {fuel!r} of {listed(plant.name for plant in plants)} is not a known one. "
    if all(plant.lake for plant in plants):
        return note + "Such plant draws on its lake, but its output is reported apart from hydro."
    note += "Such plant can run at any hour, whatever the weather"
    if not any(plant.co2_per_mwh for plant in plants):
        note += ", and has no emissions"
    if likely in ADVICE:
        return f"{note}. {ADVICE[likely]}"
    if likely:
        return f"{note}. It is not counted as {likely} for prices, history or output by fuel."
    return f"{note}. The known fuels are {listed(KNOWN_FUELS)}."


def _core(name: str) -> str:
    """Without letter case, punctuation, or words such as Ltd."""
    words = re.findall(r"[^\W_]+", unaccented(name).casefold())
    core = "".join(word for word in words if word not in FILLERS) or "".join(words)
    core = re.sub(r"(?<=\w{4})(power|energy)$", "", core)
    return SHORT_FORMS.get(core, core)


def _are_alike(first: str, second: str) -> bool:
    """The same, or one slip apart. A different last letter or digit numbers a series of names."""
    if first == second:
        return True
    shorter, longer = sorted((first, second), key=len)
    if len(shorter) < SHORTEST_MISTYPED or len(longer) > len(shorter) + 1:
        return False
    if longer[:-1] in (shorter, shorter[:-1]) or re.findall(r"\d+", first) != re.findall(
        r"\d+", second
    ):
        return False
    kept = sum(block.size for block in SequenceMatcher(None, first, second).get_matching_blocks())
    return kept >= len(longer) - 1


def _alike(names: Iterable[str]) -> list[tuple[str, str]]:
    cores = {name: _core(name) for name in sorted(set(names))}
    if len(cores) <= MOST_COMPARED:
        return [(a, b) for a, b in combinations(cores, 2) if _are_alike(cores[a], cores[b])]
    first: dict[str, str] = {}
    return [
        (first[core], name) for name, core in cores.items() if first.setdefault(core, name) != name
    ]
