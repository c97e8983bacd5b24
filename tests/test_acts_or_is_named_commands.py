"""Every option of every command acts or is named, and what was shipped or saved raises no alarm."""

import inspect
import json
import re
import warnings
from pathlib import Path

import gymnasium
import pytest
import test_calibration as calibration
import typer
from cases import Case
from cases import write as write_case
from emi_files import FINAL, forecast, write
from test_acts_or_is_named import write_market
from test_acts_or_is_named_cases import LAKES, PLAIN, RESERVE, table

import marketsim
from marketsim import InputError, WhatIf
from marketsim.cli.commands import app
from marketsim.cli.inspection import describe
from marketsim.environments.setting import Setting
from marketsim.formats.scenario.calibration_study import Study
from marketsim.formats.scenario.copies import copy_scenario, save_scenario
from marketsim.formats.scenario.experiment import Spec
from marketsim.formats.scenario.folder import built_in, load_scenario
from marketsim.market.idle.notes import says_idle
from marketsim.market.idle.options import OPTIONS
from marketsim.market.idle.settings import by_key

STORED = Path(__file__).parent / "stored"
# These say where or how the work is done, and tests of their own show that they change no result.
HOUSEKEEPING = {
    "out",
    "overwrite",
    "report",
    "progress",
    "status",
    "scheduler",
    "workers",
    "engine",
}
# The command line's names for what the library calls something else.
SPELT = {
    "assignments": "settings",
    "period": "periods",
    "case": "cases",
    "annual_discounting": "weekly_discounting",
    **dict.fromkeys(("scale_load", "withdraw", "offer", "line_out", "pwl"), "what_if"),
    **dict.fromkeys(("demand", "metered"), "settings"),
}
SPELT_IN = {"run": {"storage": "settings", "prices": "settings"}, "learn": {"firm": "firms"}}
SMALL = {
    "run": {},
    "benchmark": {"years": 2, "iterations": 2},
    "learn": {"games": 1, "rounds": 20, "workers": 1},
    "water_values": {"weeks": 3, "years": 3, "iterations": 3, "paths": 2, "engine": "highs"},
}
SCARCE = LAKES | {"hydro.opening_gwh": 5, "engine": "auto"}
RULE = {"station": "Dam", "reservoir": "Big", "flowtype": "generation", "boundtype": "upper"}
RULE |= {"intercept": 0, "slope": 0, "weeks": list(range(1, 53))}
STEADY = {"weeks": 52, "discount": 0.8, "iterations": 1, "years": 1, "blocks": 1, "paths": 1}
DEARER = {"fuels.price_per_gj.gas": 20}
DATES = {"start": "2024-07-06", "days": 2, "seed": 1, "settings": DEARER}
# By command and option: a value that changes the result, and any other options that it needs.
ACTS = {
    "run": DATES | {"agents": {"X": "supply-function"}},
    "benchmark": {"risk": 1, "years": 1, "blocks": 1, "iterations": 8},
    "learn": DATES
    | {"load": 300, "water_value": 9, "periods": [1], "games": 2, "rounds": 30, "firms": ["X"]},
    "water_values": {"start": "2024-01-06", "seed": 1, "settings": DEARER}
    | {"iterations": 1, "weeks": 4, "first_week_known": True, "correlation_weeks": 0, "risk": 1}
    | {"terminal": False, "rules": [RULE], "blocks": 1, "years": 2, "full_network": True}
    | {"inflows": "historical", "paths": 3, "from_week": 2, "storage": {"Big": 9}}
    | {"risk_share": (0.9, {"risk": 1}), "discount": (0.5, STEADY)}
    | {"weekly_discounting": (False, STEADY)},
}
# And a market and options with which it cannot act.
IDLE = {
    "run": {"agents": ({"X": "supply-function"}, {"rules.offers_at_cost": True}, {})},
    "benchmark": {
        **{name: (value, {}, {}) for name, value in ACTS["benchmark"].items()},
        "workers": (2, {}, {}),
        "full": (True, {}, {}),
        "rivers_from": ("nz19", {}, {}),
    },
    "learn": {"water_value": (0, {"engine": "auto"}, {})},
    "water_values": {
        "risk_share": (0.9, SCARCE, {}),
        "weekly_discounting": (False, SCARCE, {}),
        "cut_unit": ("m3", SCARCE, {}),
        "terminal": (False, SCARCE, STEADY),
        "full_network": (True, SCARCE | {"lines.csv": None}, {}),
    },
}
# Options whose cases are in the tests below, or are the subject of the file that is named.
OTHERS = {
    "run": "scenario history constraints",  # test_history, test_clearing
    "benchmark": "scenario start days seed settings history market",  # test_backtest
    "learn": "scenario",
    "water_values": "source run cuts end_cuts",  # test_jade, test_water_values
    "clear": "file what_if fast recompute_load vspd_files dc_model constraints",
    "predispatch": "files node prices day schedule",
    "calibrate": "study history",  # test_fit
    "compare": "experiment seeds days settings cases",  # test_experiments
}


def parameters(function):
    return set(inspect.signature(function).parameters)


def test_every_option_has_a_row_and_a_case():
    for command, others in OTHERS.items():
        options = parameters(getattr(marketsim, command))
        assert set(by_key(OPTIONS[command])) == options
        cased = {*ACTS.get(command, ()), *IDLE.get(command, ()), *others.split()}
        assert options - HOUSEKEEPING == cased - HOUSEKEEPING
    for name, command in typer.main.get_command(app).commands.items():
        if name not in ("new", "download"):  # which make no results
            spelt = SPELT | SPELT_IN.get(name, {})
            options = {spelt.get(each.name, each.name) for each in command.params}
            assert options <= set(by_key(OPTIONS[name.replace("-", "_")]))
    arguments = parameters(Setting) - {"kind", "firms", "others"}
    assert set(by_key(OPTIONS["environment"])) == arguments
    assert set(by_key(OPTIONS["experiment"])) == set(Spec.model_fields)
    assert {key.split(".")[0] for key in by_key(OPTIONS["study"])} == set(Study.model_fields)
    assert set(WhatIf.model_fields) == {next(iter(change)) for change, _ in WHAT_IFS}


def idle(notes):
    return [note for note in notes if says_idle(note)]


def call(command, folder, options):
    """What a command finds, as text, and its notes."""
    results = getattr(marketsim, command)(folder, **SMALL[command] | options)
    if command == "water_values":
        found = results.summary["lower_bound"], results.simulation.storage_mm3.round(6).tolist()
    elif command == "learn":
        found = results.markups.to_csv()
    else:
        found = results.prices.to_csv(), results.summary.get("final_storage_cost")
    return repr(found), results.summary["notes"]


@pytest.mark.slow
@pytest.mark.parametrize("command", ACTS)
def test_options_act_where_they_should_matter(tmp_path, command):
    folder = write_market(tmp_path, PLAIN | SCARCE)
    plain = {}
    for option, value in ACTS[command].items():
        value, needs = value if isinstance(value, tuple) else (value, {})
        found, notes = call(command, folder, needs | {option: value})
        if repr(needs) not in plain:
            plain[repr(needs)] = call(command, folder, needs)[0]
        assert found != plain[repr(needs)], option
        assert not [note for note in notes if note.startswith(f"{option} is idle")]


@pytest.mark.slow
@pytest.mark.parametrize(("command", "option"), [(c, o) for c in IDLE for o in IDLE[c]])
def test_options_are_named_where_they_cannot(tmp_path, command, option):
    value, market, others = IDLE[command][option]
    folder = write_market(tmp_path, PLAIN | market)
    found, notes = call(command, folder, others | {option: value})
    assert [note for note in idle(notes) if option in re.split(r",? ", note.split(":")[0])]
    assert found == call(command, folder, others)[0]


def real_case(tmp_path, intervals=1):
    case = Case(A=0, B=150).branch("A", "B", 100).branch("A", "B", 20, "AB2")
    case.offer("G", "A", (200, 10)).offer("H", "B", (100, 50), (100, 80)).offer("Off", "B", (0, 9))
    return write_case(tmp_path, [case] * intervals)


WHAT_IFS = [
    ({"scale_load": {"B": 1.1}}, {"scale_load": {"A": 1.1}}),
    ({"withdraw": ["G"]}, {"withdraw": ["Off"]}),
    ({"offers": {"G": [(200, 20)]}}, {"offers": {"Off": [(9, 9)]}, "withdraw": ["Off"]}),
    ({"lines_out": ["AB2"]}, None),
    ({"pwl": True}, None),
]


@pytest.mark.slow
@pytest.mark.parametrize(("acting", "vain"), WHAT_IFS)
def test_each_part_of_a_what_if(tmp_path, acting, vain):
    results = marketsim.clear(real_case(tmp_path), what_if=WhatIf(**acting))
    assert results.differences.difference.any()
    assert not [note for note in results.summary["notes"] if "idle" in note or "what-if" in note]
    if vain:
        notes = marketsim.clear(real_case(tmp_path), what_if=WhatIf(**vain)).summary["notes"]
        assert [note for note in idle(notes) if note.startswith(next(iter(vain)))]
        assert notes[-1].endswith("changes no price, dispatch or flow.")


@pytest.mark.slow
def test_options_of_clear_that_do_not_suit_the_file(tmp_path):
    notes = marketsim.clear(real_case(tmp_path), fast=True, recompute_load=True).summary["notes"]
    assert [note.split()[0] for note in idle(notes)] == ["fast", "recompute_load"]
    assert not idle(marketsim.clear(real_case(tmp_path, 2), fast=True).summary["notes"])
    for option in ({"dc_model": "matpower"}, {"engine": "cvxpy"}, {"constraints": print}):
        with pytest.raises(InputError, match="case"):
            marketsim.clear(real_case(tmp_path), **option)
    (tmp_path / "case.m").write_text("function mpc = case")
    for option in ("fast", "recompute_load", "vspd_files"):
        with pytest.raises(InputError, match="for GDX cases"):
            marketsim.clear(tmp_path / "case.m", **{option: True})


@pytest.mark.slow
def test_the_settings_of_a_real_grid(tmp_path):
    path = real_case(tmp_path, 2)
    (tmp_path / "costs.csv").write_text("plant,cost\nH,33")
    plain = marketsim.run(path)
    given = marketsim.run(path, settings={"grid.costs": tmp_path / "costs.csv", "grid.fast": False})
    assert given.summary["production_cost"] < plain.summary["production_cost"]
    assert not idle(plain.summary["notes"] + given.summary["notes"])
    assert checked("two-generator", {"grid.fast": False}) == [
        "grid.fast is idle: the scenario is not on a real grid."
    ]


def test_options_of_predispatch_each_choose_something(tmp_path):
    rows = "".join(
        forecast(f"30/06/2024 {hour}:10:00", {1: price + hour}, kind, day, node)
        for hour in (20, 22)
        for price, kind, day, node in (
            (10, "G", "01/07/2024", "HAY2201"),
            (20, "G", "02/07/2024", "HAY2201"),
            (30, "G", "01/07/2024", "BEN2201"),
            (40, "L", "01/07/2024", "HAY2201"),
        )
    )
    file = write(tmp_path, "forecasts.csv", rows)
    final = write(tmp_path, "final.csv", FINAL + "2024-07-01,1,HAY2201,5\n")
    choices = {"node": "BEN2201", "schedule": "NRS", "day": "2024-07-02", "prices": final}
    every = [marketsim.predispatch(file, **{name: value}) for name, value in choices.items()]
    every.append(marketsim.predispatch(file))
    assert len({(each.forecasts.to_csv(), each.summary["day"]) for each in every}) == len(every)


def checked(target, settings=None, **options):
    lines = describe(str(target), settings or {}, options.get("scenario"), options.get("firm"))
    return idle(line.removeprefix("Note: ") for line in lines if line.startswith("Note: "))


def test_a_fuel_price_names_the_plant_that_has_its_own(tmp_path):
    both = {"plants.csv/South/heat_rate": 9, "plants.csv/South/fuel_price": 3}
    folder = write_market(tmp_path, PLAIN | both)
    (note,) = checked(folder)
    assert note.startswith("fuels.price_per_gj.gas is idle for South: a plant's own fuel_price")
    notes = checked(folder, {"fuels.price_per_gj.col": 5, "fuels.price_per_gj.diesel": 5})
    assert notes[1:] == [
        "fuels.price_per_gj.col is idle: no plant burns 'col' on these dates "
        "(did you mean 'coal'?).",
        "fuels.price_per_gj.diesel is idle: no diesel plant's cost is worked out from a heat_rate.",
    ]


def test_what_is_in_the_file_is_named_as_an_override_is(tmp_path):
    market = {"rules.day_ahead_time": "9h", "reserve.shared_mw": 5, "reserve.risks": ["Coal"]}
    market["units.csv"] = table("unit,plant,optimised", "AAA2201 COL1,Coal,false")
    assert checked(write_market(tmp_path, PLAIN | market)) == [
        "rules.day_ahead_time is idle: rules.day_ahead is off.",
        "reserve.risks, reserve.shared_mw are idle: rules.reserve is off.",
        "units.csv is idle: no real offers are replayed, and no history is given.",
    ]


def test_options_of_check_that_do_not_suit_what_is_checked():
    assert checked(STORED / "run-1", {"run.days": 2}, firm="X") == [
        "settings is idle: what is checked has no settings.",
        "firm is idle: that is for checking an agent.",
    ]


@pytest.mark.slow
def test_an_option_wins_over_the_same_setting_and_says_so(tmp_path):
    results = marketsim.run(write_market(tmp_path, PLAIN), days=1, settings={"run.days": 5})
    assert idle(results.summary["notes"]) == ["run.days is idle: the option days wins."]


@pytest.mark.slow
def test_the_texts_and_the_engine_are_reported(tmp_path):
    texts = {"name": "Alpha", "description": "Bravo", "real": "Charlie", "assumed": "Delta"}
    lines = "".join(describe(str(write_market(tmp_path, PLAIN)), texts, None, None))
    assert all(text in lines for text in texts.values())
    assert marketsim.run(tmp_path).summary["engine"] == "highs"
    notes = marketsim.benchmark(tmp_path).summary["notes"]
    assert [note for note in idle(notes) if note.startswith("engine, ")]


@pytest.mark.slow
@pytest.mark.parametrize("name", built_in())
def test_shipped_copied_and_saved_scenarios_raise_no_alarm(tmp_path, name):
    copy_scenario(name, tmp_path / "copy")
    save_scenario(load_scenario(name, {"run.start": "2020-08-03"}), tmp_path / "saved")
    assert checked(name) == checked(tmp_path / "copy") == checked(tmp_path / "saved") == []
    assert len(checked(tmp_path / "copy", {"rules.day_ahead_time": "9h"})) == 1


@pytest.mark.slow
@pytest.mark.parametrize("target", [STORED / "run-1/scenario", "gate-closure", "day-ahead"])
def test_nor_do_the_release_s_results_or_the_built_in_experiments(target):
    assert checked(target) == []


@pytest.mark.slow
def test_a_benchmark_does_not_name_what_acted_in_its_market(tmp_path):
    marketsim.run(write_market(tmp_path / "in", PLAIN), out=tmp_path / "run", report=False)
    notes = marketsim.benchmark(tmp_path / "run", settings={"rules.bands": 3}).summary["notes"]
    assert idle(notes) == ["rules.bands is idle: benchmark does not run the market's clock."]


@pytest.mark.slow
def test_nor_what_it_set_itself_in_the_scenario_that_it_saved(tmp_path):
    marketsim.benchmark("two-generator", out=tmp_path, report=False)
    assert idle(marketsim.benchmark(tmp_path / "scenario").summary["notes"]) == []


@pytest.mark.slow
def test_compare_names_variants_that_change_nothing(tmp_path, capsys):
    folder = write_market(tmp_path / "in", PLAIN | RESERVE | {"rules.reserve": False})
    (tmp_path / "experiment.toml").write_text(
        f"""scenario = {json.dumps(str(folder))}
        seeds = 1
        learning_days = 3
        settings.rules.day_ahead_time = "9h"
        variants.Reserve.rules.reserve = true
        variants.Shared.reserve.shared_mw = 50
        variants."High cap".rules.price_cap = 90000"""
    )
    words = ["compare", tmp_path / "experiment.toml", "--workers", 1, "--out", tmp_path / "out"]
    app(list(map(str, words)), standalone_mode=False)
    summary = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    assert summary["unchanged"] == ["Shared", "High cap"]
    # The shared reserve settings act in one variant, so are not named.
    assert idle(summary["notes"]) == [
        "rules.day_ahead_time is idle: rules.day_ahead is off.",
        "Shared: reserve.shared_mw is idle: rules.reserve is off.",
        "learning_days is idle: no agent learns, or run.warm_up_days says for how long.",
    ]
    for text in (capsys.readouterr().out, (tmp_path / "out/report.html").read_text("utf-8")):
        assert "High cap changes no metric, against base." in text
        assert "Shared: reserve.shared_mw is idle" in text


@pytest.mark.slow
def test_calibration_names_the_idle_keys_of_its_study_and_scenario(tmp_path):
    calibration.market(tmp_path)
    with (tmp_path / "scenario/scenario.toml").open("a") as file:
        file.write("[hydro]\ninflow_scale = 2\n")
    text = calibration.STUDY + "[behaviour]\ndays = 2\n" + calibration.GIVEN + calibration.TEST
    notes = checked(calibration.study(tmp_path, text))
    assert "behaviour.days is idle: behaviour.search is empty." in notes
    assert "water.days, water.values are idle: no water-value curve is left to fit." in notes
    assert [note for note in notes if note.startswith("test: hydro.inflow_scale")]


@pytest.mark.slow
def test_an_environment_warns(tmp_path):
    def warned(market, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gymnasium.make("marketsim/Auction-v0", scenario=market, **options)
        return [note.split(" is idle")[0] for note in idle(str(each.message) for each in caught)]

    assert warned("nz19-2024", max_markup=50, value_water=True, rivals="water-value") == []
    unruled = {key: value for key, value in PLAIN.items() if not key.startswith("rules.")}
    folder = write_market(
        tmp_path, unruled | {"rules.long_periods": 9, "forecasts.wind.error": 0.1}
    )
    assert warned(folder, firm="Y", settings={"reserve.shared_mw": 5}, max_price=9) == [
        "rules.long_periods",
        "reserve.shared_mw",
        "max_price",
    ]
    assert warned(folder, action="bands", max_markup=9, value_water=True)[1:] == [
        "max_markup",
        "value_water",
    ]
