"""What works in which mode.

The clock on a scenario's own network honours every setting. The other modes are:

- `grid`: the clock on a real case, which brings its own system. It refuses what it cannot honour.
- `study`: the benchmark, water values, the game and calibration, which have no clock. They say
  what they leave out.
- `batch`: an environment's quick path. It leaves to the clock what it cannot honour.
"""

from operator import attrgetter
from typing import Literal

from marketsim.market.presets import PRESETS
from marketsim.market.rules import Rules
from marketsim.market.settings import Settings

Mode = Literal["grid", "study", "batch"]
YES, NO = True, False
# NO means that only the default will do, and a tuple lists the values that work. Any key that is
# not here works everywhere, but for a rule, which a batch has to be taught.
WORKS: dict[str, tuple[bool | tuple[str, ...], ...]] = {
    #                       grid  study batch
    "engine":               (NO,  YES,  YES),
    "constraints":          (NO,  YES,  NO),
    "hydro":                (NO,  YES,  YES),
    "fuels":                (NO,  YES,  YES),
    "reserve":              (NO,  YES,  YES),
    "structure":            (NO,  YES,  YES),
    "changes":              (NO,  YES,  YES),
    "history":              (NO,  YES,  YES),
    "series":               (NO,  YES,  YES),
    "forecasts.solar":      (NO,  YES,  YES),
    "demand.files":         (NO,  YES,  YES),
    "demand.mean_mw":       (NO,  YES,  YES),
    "demand.variability":   (NO,  YES,  YES),
    "demand.persistence_days": (NO, YES, YES),
    "demand.holidays":      (NO,  YES,  YES),
    "wind":                 (NO,  YES,  YES),
    "run.warm_up_days":     (NO,  YES,  NO),
    "contracts":            (YES, NO,   NO),
    "extra_rules":          (YES, NO,   NO),
    "rules.day_ahead":      (NO,  NO,   NO),
    "rules.price_cap":      (YES, NO,   NO),
    "rules.scarcity":       (NO,  YES,  YES),
    "rules.surplus_price":  (NO,  YES,  YES),
    "rules.preset":         (YES, YES,  YES),
    "rules.pricing":        (YES, YES,  ("time-weighted", "ex-post", "5-minute")),
    "rules.offer_format":   (YES, YES,  ("step", "pwl", "mixed")),
    "rules.constrained_on": (YES, YES,  YES),
    "rules.constrained_on_ramping_down": (YES, YES, YES),
    "rules.long_every":     (YES, YES,  YES),
    "rules.long_offset":    (YES, YES,  YES),
    "rules.short_every":    (YES, YES,  YES),
    "rules.bands":          (YES, YES,  YES),
    "rules.offer_cap":      (YES, YES,  YES),
    "rules.price_tick":     (YES, YES,  YES),
    "rules.mw_tick":        (YES, YES,  YES),
    "report.metered":       (NO,  YES,  YES),
    "report.prices":        (YES, NO,   YES),
}  # fmt: skip
COLUMNS = ("grid", "study", "batch")
UNLISTED_RULE = (YES, YES, NO)
# A batch's defaults: one clearing a period, on offers made half an hour before it.
AUCTION_RULES = {
    "long_periods": 0,
    "short_periods": 0,
    "gate_closure": "0min",
    "dispatch_every": "30min",
}


def not_honoured(settings: Settings, mode: Mode) -> list[str]:
    """The keys of the settings whose values this mode cannot act on."""
    rules = AUCTION_RULES if mode == "batch" else {}
    # A real case has its own scarcity prices, whichever preset's a saved scenario spells out.
    plain = [
        Settings.model_validate({"name": settings.name, "rules": rules | {"preset": preset}})
        for preset in (PRESETS if mode == "grid" else ["today"])
    ]
    unlisted = [f"rules.{name}" for name in Rules.model_fields if f"rules.{name}" not in WORKS]
    keys = []
    for key, row in (WORKS | dict.fromkeys(unlisted, UNLISTED_RULE)).items():
        works = row[COLUMNS.index(mode)]
        value = attrgetter(key)(settings)
        if isinstance(works, tuple):
            works = value in works
        if not works and value not in map(attrgetter(key), plain):
            keys.append(key)
    return keys
