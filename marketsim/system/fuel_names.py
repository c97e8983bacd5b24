"""The fuels that the market knows, and what other names for them probably mean."""

import re

from marketsim.system.errors import nearest

KNOWN_FUELS = (
    *("wind", "solar", "battery", "hydro", "geothermal", "cogeneration"),
    *("coal", "gas", "diesel", "oil", "wood", "other"),
)
THERMAL = ("coal", "gas", "diesel", "oil")
# Each pattern is sought in a name's words, and the first that is found wins.
SYNONYMS = {
    "wood": r"\bbio|\bwood|landfill",
    "battery": r"\bbatter|\bb?ess\b|\bli(thium)? ?ion\b|^(energy )?storage$",
    "solar": r"solar|\bpv\b|photo ?voltaic|\bsun\b",
    "wind": r"wind|\bo(n|ff) ?shore\b",
    "geothermal": r"\bgeo",
    "hydro": r"hydro(?!gen|carbon)|\bwater\b|\briver\b|\bror\b|\bhyd\b",
    "cogeneration": r"\bco ?gen|\bchp\b",
    "coal": r"coal|lignite|bituminous",
    "gas": r"gas\b|\b[co]cgt\b|\blng\b|\bng\b",
    "diesel": r"diesel|distillate",
    "oil": r"\boil\b",
}


def likely_fuel(name: str) -> str | None:
    """The known fuel that a name such as `Solar PV`, `CCGT` or `wnid` most likely means."""
    if name in KNOWN_FUELS:
        return name
    words = " ".join(re.findall(r"[^\W\d_]+", name.lower()))
    for fuel, pattern in SYNONYMS.items():
        if re.search(pattern, words):
            return fuel
    if words in ("thermal", "hydrogen"):  # each is spelt much like a fuel that it is not
        return None
    return nearest(words, KNOWN_FUELS[:-1])


def understood_fuel(name: str, has_capacity_factor: bool, has_storage: bool) -> str:
    """Wind, solar or battery, if a plant's other columns bear that reading out; else the name."""
    likely = likely_fuel(name)
    if likely in ("wind", "solar") and has_capacity_factor:
        return likely
    return likely if likely == "battery" and has_storage else name
