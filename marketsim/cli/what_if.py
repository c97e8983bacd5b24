"""Reads the what-if options of `marketsim clear`."""

from pydantic import ValidationError

from marketsim.system.errors import InputError, describe
from marketsim.system.what_if import WhatIf


def parse_what_if(
    scale_load: list[str], withdraw: list[str], offers: list[str], lines_out: list[str], pwl: bool
) -> WhatIf | None:
    if not (scale_load or withdraw or offers or lines_out or pwl):
        return None
    factors = {
        place.strip(): factor for place, _, factor in (text.rpartition("=") for text in scale_load)
    }
    bands = {}
    for text in offers:
        unit, _, stack = text.partition("=")
        bands[unit.strip()] = [band.split("@") for band in stack.split(",")]
        if any(len(band) != 2 for band in bands[unit.strip()]):
            raise InputError(f"--offer {text}: expected UNIT=MW@PRICE, with commas between bands")
    if len(factors) < len(scale_load) or len(bands) < len(offers):
        raise InputError("--scale-load and --offer may name each place or unit only once")
    if "" in factors and len(factors) > 1:
        raise InputError(
            "--scale-load: give one factor for all load, or factors by place, not both"
        )
    given = {"scale_load": factors.get("", factors or 1), "offers": bands}
    try:
        return WhatIf.model_validate(
            given | {"withdraw": withdraw, "lines_out": lines_out, "pwl": pwl}
        )
    except ValidationError as error:
        raise InputError(f"what-if {describe(error)}") from None
