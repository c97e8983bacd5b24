"""Every setting and column either changes a result, or is named as idle, and is never both."""

import csv
import hashlib
import inspect
import io
import json
import re
import shutil
from collections import ChainMap
from contextlib import chdir
from functools import cache
from types import UnionType
from typing import Annotated, Union, get_args, get_origin

import pytest
import tomli_w
from pydantic import BaseModel
from test_acts_or_is_named_cases import CASES, HEDGE, LAKES, LEARNING, PLAIN

import marketsim
from marketsim.formats.scenario.contents import TABLES
from marketsim.formats.scenario.given import ROWS
from marketsim.formats.scenario.settings import put
from marketsim.market.idle.agents import STRATEGIES
from marketsim.market.idle.columns import COLUMNS, ROW, TABLE
from marketsim.market.idle.settings import by_key, entry_of
from marketsim.market.learning import Learning
from marketsim.market.settings import SERIES, Settings
from marketsim.market.strategies import installed

# These have tests of their own, in test_acts_or_is_named_commands.py.
ELSEWHERE = {
    *("format_version", "name", "description", "real", "assumed", "engine", "report.nodes"),
    *("grid.file", "grid.costs", "grid.fast", "units.csv/optimised"),
    *("stations.csv/name", "strategies.policy.file", "strategies.policy.base"),
}
ECHOES = {"notes", "seed", "pricing", "agents", "seconds", "method", "learning", "rivers"}


def keys_under(kind, key=""):
    """The dotted keys of a model's values, with a star for each name."""
    if get_origin(kind) in (Annotated, Union, UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is dict:
        return keys_under(get_args(kind)[1], f"{key}*.")
    if not (inspect.isclass(kind) and issubclass(kind, BaseModel)):
        return [key[:-1]]
    fields = kind.model_fields.items()
    return [k for name, about in fields for k in keys_under(about.annotation, f"{key}{name}.")]


def options_of(strategy):
    parameters = inspect.signature(installed()[strategy].load()).parameters
    names = [name for name in parameters if name != "learning"]
    return names + list(Learning.model_fields) * ("learning" in parameters)


def test_every_setting_column_and_option_of_a_strategy_has_a_row_and_a_case():
    settings = [key for key in keys_under(Settings) if key != "series.*"]
    settings += [f"series.{name}" for name in SERIES]
    assert [key for key in settings if not entry_of(tuple(key.split(".")))[0]] == []
    assert set(ROWS) == set(TABLES) == set(COLUMNS)
    for name, model in ROWS.items():
        assert by_key(COLUMNS[name]).keys() - {TABLE, ROW} == model.model_fields.keys()
    for name in STRATEGIES.keys() | installed().keys():
        assert set(by_key(STRATEGIES[name])) == set(options_of(name))
    columns = [f"{name}/{column}" for name, model in ROWS.items() for column in model.model_fields]
    options = [f"strategies.{name}.{option}" for name in STRATEGIES for option in options_of(name)]
    assert {*settings, *columns, *options} == CASES.keys() | ELSEWHERE


def is_file(key):
    return key.split("/")[0].endswith(".csv") or key.endswith((".csv", ".py"))


def edited(text, place, value):
    """A table with one cell set, or with one row added or (by None) taken out."""
    rows = list(csv.DictReader(io.StringIO(text)))
    label, _, column = place.partition("/")
    found = [row for k, row in enumerate(rows) if label in (str(k), row.get("name"))]
    if value is None:
        rows = [row for row in rows if row not in found]
    elif column:
        found[0][column] = value
    else:
        rows.append(value if label.isdigit() else {"name": label} | value)
    written = io.StringIO()
    writer = csv.DictWriter(written, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    return written.getvalue()


def write_market(folder, market):
    texts, content = {}, {"name": "tiny"}
    for key, value in market.items():
        name, _, place = key.partition("/")
        if not is_file(key):
            if value is not None:
                put(content, key, value)
        elif not name.endswith(".csv") or not place:
            texts[key] = value
        elif texts[name] is not None:
            texts[name] = edited(texts[name], place, value)
    for name, text in (texts | {"scenario.toml": tomli_w.dumps(content)}).items():
        if text is not None:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, "utf-8")
    return folder


def perform(command, folder, settings):
    """The summary, and the content of every table."""
    if command == "learn":
        results = marketsim.learn(folder, settings=settings, games=1, rounds=20, workers=1)
        return results.summary, [each.to_csv() for each in (results.markups, results.plants)]
    if command == "water-values":
        small = {"weeks": 2, "years": 2, "iterations": 2, "paths": 2, "engine": "highs"}
        results = marketsim.water_values(folder, settings=settings, **small)
        return {"notes": results.summary["notes"]}, [results.summary["lower_bound"]]
    if command == "benchmark":
        results = marketsim.benchmark(folder, settings=settings, years=1, iterations=1)
    else:
        results = marketsim.run(folder, settings=settings)
    files = [*results.folder.glob("*.parquet"), *results.folder.glob("propensities.json")]
    return results.summary, [file.read_bytes() for file in sorted(files)]


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """Gives a digest of a command's results in a market with some change, and its notes."""
    root = tmp_path_factory.mktemp("markets")

    @cache
    def made(name):
        """Cuts and propensities, for the cases that name them."""
        if name == "{cuts}":
            folder = write_market(root / "lakes", PLAIN | LAKES)
            small = {"weeks": 3, "years": 2, "iterations": 3, "paths": 1, "engine": "highs"}
            marketsim.water_values(folder, **small).write(folder)
            return str(folder)
        folder = write_market(root / "learners", PLAIN | LEARNING)
        marketsim.run(folder, seed=5, out=folder / "out", report=False)
        return str(folder / "out/propensities.json")

    @cache
    def find(command, text):
        market, settings = (
            {key: made(v) if v in ("{cuts}", "{propensities}") else v for key, v in part.items()}
            for part in json.loads(text)
        )
        shutil.rmtree(folder := root / "now", ignore_errors=True)
        with chdir(write_market(folder, market)):
            summary, tables = perform(command, folder, settings)
        # The list of inputs repeats some settings, but is all that a gauge's `estimate` changes.
        echoes = ECHOES if "gauges.csv" in market else ECHOES | {"inputs"}
        kept = {key: value for key, value in summary.items() if key not in echoes}
        return hashlib.sha256(repr((kept, tables)).encode()).hexdigest(), summary["notes"]

    def of(command, market, change=None):
        cells = {key: value for key, value in (change or {}).items() if is_file(key)}
        settings = {key: value for key, value in (change or {}).items() if key not in cells}
        market = PLAIN | ({"engine": "auto"} if command == "learn" else {}) | market | cells
        return find(command, json.dumps([market, settings]))

    return of


def names_it(note, key):
    """Whether a note says that this setting, or this table or cell, is idle."""
    if note.startswith("These apply only in the market's clock"):
        return key.startswith(tuple(note.removesuffix(".").split(": ")[1].split(", ")))
    said = re.match(r"(.*?) (?:is|are) idle(?: for (.*?))?: ", note)
    if not said:
        return False
    keys = said[1].split(", ")
    if not is_file(key):
        return key in keys
    table, row, column = key.split("/")
    in_row = row.isdigit() or not said[2] or row in said[2].split(", ")
    return in_row and (table in keys or f"{column} in {table}" in keys)


def naming(notes, change):
    return [note for note in notes if names_it(note, next(iter(change)))]


@pytest.mark.slow
@pytest.mark.parametrize("key", CASES)
def test_it_acts_where_it_should_matter(outcome, key):
    change, market = CASES[key][:2]
    result, notes = outcome("run", market, change)
    assert naming(notes, change) == []
    assert result != outcome("run", market)[0]


@pytest.mark.slow
@pytest.mark.parametrize("key", [key for key, case in CASES.items() if case.idle is not None])
def test_it_is_named_where_it_cannot(outcome, key):
    case = CASES[key]
    change, market = case.idle_change or case.change, case.on | case.idle
    result, notes = outcome("run", market, change)
    assert naming(notes, change)
    # After a warm-up, the record of offers starts with some that stand already.
    assert result == outcome("run", market)[0] or key == "run.warm_up_days"


CLOCK_ONLY = (
    *("rules.gate_closure", "rules.day_ahead", "rules.long_periods", "rules.bands"),
    *("rules.rebidding", "rules.price_tick", "rules.constrained_on", "rules.offers_at_cost"),
    *("forecasts.wind.error", "run.warm_up_days", "agents.default", "agents.firms.*"),
    *("strategies.supply-function.slope", "contracts.*.mw"),
    *("plants.csv/start_cost", "plants.csv/minimum_mw"),
)
LEFT_OUT = {
    "benchmark": (*CLOCK_ONLY, "rules.offer_cap", "strategies.roth-erev.recency"),
    "learn": (
        *(*CLOCK_ONLY, "hydro.inflow_scale", "hydro.terminal_values"),
        *("plants.csv/ramp_up_mw_per_hour", "strategies.water-value.own_lake_weight"),
    ),
    "water-values": (
        *(*CLOCK_ONLY, "rules.offer_cap", "reserve.shared_mw", "structure.merge.*"),
        *("lines.csv/capacity_mw", "structure.lines.*.*", "changes.*.plants.*.firm"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("command", LEFT_OUT)
def test_what_a_command_without_the_clock_leaves_out_is_named(outcome, command):
    market = HEDGE | ({} if command == "benchmark" else LAKES)
    changes = [CASES[key].change for key in LEFT_OUT[command]]
    result, notes = outcome(command, market, dict(ChainMap(*changes)))
    assert [change for change in changes if not naming(notes, change)] == []
    assert result == outcome(command, market)[0]
    for key in ("demand.scale", "fuels.price_per_gj.*", "structure.retire"):
        result, notes = outcome(command, market, CASES[key].change)
        assert not naming(notes, CASES[key].change)
        assert result != outcome(command, market)[0]
