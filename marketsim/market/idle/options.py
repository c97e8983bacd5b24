"""When each option of a command is idle. A test fails for an option that is not here.

An option that is refused wherever it does not apply has no reasons. Nor has one that stands for a
setting, such as `seed`, or one that says only where or how the work is done, such as `out`.
"""

import inspect
from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import Any

from marketsim.market.idle.notes import Idle, notes_of
from marketsim.market.idle.settings import by_key


class Why(StrEnum):
    NO_LAKES = "there are no lakes, so no water is valued"
    AT_COST = "with rules.offers_at_cost, all plant is offered by agents.cost"
    NOT_REAL = "that is for a real schedule"
    ONE_DAY = "a real schedule is benchmarked for one day"
    BOTH_GIVEN = "iterations and years are both given"
    NO_TRAINING = "with no iterations, nothing is trained"
    NEUTRAL = "the weight on the worst inflows, risk, is 0"
    NO_DISCOUNT = "there is no discount"
    OTHER_END = "a steady state or end_cuts takes the place of the terminal table"
    NOT_DOASA = "no cuts are read in DOASA's layout"
    ONE_NODE_EACH = "each island has only one node"
    ONE_INTERVAL = "the case has only one interval"
    NOT_REAL_TIME = "the case has no real-time interval"
    NOBODY_LEARNS = "no agent learns, or run.warm_up_days says for how long"
    NO_SEARCH = "behaviour.search is empty"
    NO_FIT = "no water-value curve is left to fit"
    NO_METERS = "no span has files of generation"
    NO_POLES = "no line has several poles"
    NO_FUEL = "strategies.water-value.fuel_power is 0"
    ONE_SPAN = "only one span is fitted"
    NO_LIGHTER = "search is empty"
    NO_STORAGE = "the history has no storage for the spans that are fitted"
    NO_THERMAL = "the history has no thermal output for the spans that are fitted"
    NOT_AN_AGENT = "that is for checking an agent"
    NO_SETTINGS = "what is checked has no settings"
    NOT_MARKUPS = "the action is not markups"
    MARKUPS = "the action is markups"
    NO_RIVALS = "there are no other firms"


RUNS = "scenario start seed history settings out overwrite report progress"
OPTIONS: dict[str, dict[str, tuple[Why, ...]]] = {
    "run": {f"{RUNS} days constraints": (), "agents": (Why.AT_COST,)},
    "benchmark": {
        f"{RUNS} market": (),
        "days": (Why.ONE_DAY,),
        "risk iterations years blocks workers": (Why.NO_LAKES,),
        "full": (Why.NO_LAKES, Why.BOTH_GIVEN),
        "rivers_from": (Why.NOT_REAL,),
    },
    "learn": {
        "scenario load start days periods games rounds firms seed settings": (),
        "workers out overwrite progress": (),
        "water_value": (Why.NO_LAKES,),
    },
    "water_values": {
        "source run iterations weeks seed settings first_week_known correlation_weeks": (),
        "end_cuts discount rules cuts start blocks years inflows paths from_week storage": (),
        "engine out overwrite progress status": (),
        "risk workers": (Why.NO_TRAINING,),
        "risk_share": (Why.NO_TRAINING, Why.NEUTRAL),
        "terminal": (Why.OTHER_END,),
        "weekly_discounting": (Why.NO_DISCOUNT,),
        "cut_unit": (Why.NOT_DOASA,),
        "full_network": (Why.ONE_NODE_EACH,),
    },
    "clear": {
        # Each part of a what-if is looked at by `what_if_notes`.
        "file what_if vspd_files engine dc_model constraints out overwrite progress": (),
        "fast": (Why.ONE_INTERVAL,),
        "recompute_load": (Why.NOT_REAL_TIME,),
    },
    "predispatch": {"files node prices day schedule out overwrite": ()},
    "calibrate": {"study history out workers scheduler overwrite progress status": ()},
    "compare": {
        "experiment seeds days settings cases workers scheduler out overwrite progress": ()
    },
    "check": {
        "path": (),
        "settings": (Why.NO_SETTINGS,),
        "scenario firm": (Why.NOT_AN_AGENT,),
    },
    "environment": {
        "scenario settings start days action base rows step_days": (),
        "rivals": (Why.NO_RIVALS,),
        "max_markup": (Why.NOT_MARKUPS,),
        "max_price": (Why.MARKUPS,),
        "value_water": (Why.NO_LAKES,),
    },
    # The keys of an experiment's file, and of a calibration study's.
    "experiment": {
        "format_version name description scenario cases seeds perturbation show": (),
        "settings variants grid start days reference benchmark spike_price metrics": (),
        "learning_days": (Why.NOBODY_LEARNS,),
    },
    "fit": {
        "format_version name description scenario history fit test rounds parameters": (),
        "settings search weights.price weights.prior": (),
        "leave_out": (Why.ONE_SPAN,),
        "score_on": (Why.NO_LIGHTER,),
        "weights.storage": (Why.NO_STORAGE,),
        "weights.thermal": (Why.NO_THERMAL,),
    },
    "study": {
        "format_version name real assumed seed periods games rounds firms storage": (),
        "strategies calibration validation behaviour.search": (),
        "fleet.reserve_share fleet.contracts fleet.thermal": (),
        "fleet.pole_outage_mw": (Why.NO_POLES,),
        "fleet.stations": (Why.NO_METERS,),
        "behaviour.days behaviour.storage_percentile": (Why.NO_SEARCH,),
        "water.days water.values": (Why.NO_FIT,),
        "strategies.water-value.fuel_reference": (Why.NO_FUEL,),
    },
}


def given_to(function: Callable[..., object], arguments: Mapping[str, Any]) -> list[str]:
    """The names of the arguments that do not have their default."""
    given = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        value = arguments.get(name, default)
        if value is not default and (not isinstance(value, int | float | str) or value != default):
            given.append(name)
    return given


def option_notes(command: str, given: list[str], facts: Mapping[Why, object]) -> list[str]:
    """Name each `given` option for which one of its reasons is true among the `facts`."""
    found = []
    for option, reasons in by_key(OPTIONS[command]).items():
        true = [reason for reason in reasons if facts[reason]]
        if option in given and true:
            found.append(Idle(option, true[0]))
    return notes_of(found)
