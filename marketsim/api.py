"""The library's entry points. The command line is a thin layer over them."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from marketsim.clearing.auction import Start
from marketsim.clearing.engines import make_engine
from marketsim.formats.case_results import CaseResults, matpower_results
from marketsim.formats.gdx import is_gdx
from marketsim.formats.grid_results import clear_real
from marketsim.formats.matpower import PENALTIES, read_matpower
from marketsim.formats.output import staged, write_summary
from marketsim.formats.propensities import gather, write_propensities
from marketsim.formats.recorder import Recorder
from marketsim.formats.results import Results
from marketsim.formats.run_summary import summarise
from marketsim.formats.scenario import load_scenario, save_scenario
from marketsim.formats.vspd_case import GridCase
from marketsim.market.agent import Agent
from marketsim.market.checker import Verdict, examine
from marketsim.market.clock import advance
from marketsim.market.market import Market
from marketsim.market.scenario import Scenario
from marketsim.studies.learn import LearningResults, Request, Tournament
from marketsim.system.calendar import PERIOD_MINUTES, label
from marketsim.system.errors import InputError, describe
from marketsim.system.what_if import WhatIf

if TYPE_CHECKING:
    from marketsim.clearing.reference import Constraints

PROGRESS_MINUTES = 6 * 60


def run(
    scenario: str | Path,
    *,
    start: date | str | None = None,
    days: int | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    agents: Mapping[str, Agent | str] | None = None,
    constraints: "Constraints | None" = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    report: bool | None = None,
    progress: Callable[[float], object] | None = None,
) -> Results:
    """Simulate a built-in scenario, or a scenario folder, for whole trading days.

    `settings` overrides the scenario by dotted key, as in `{"rules.gate_closure": "2h"}`. `agents`
    hands firms or plants to agents of your own. `constraints` adds linear constraints to every
    clearing, and selects the CVXPY engine. Results go to `out`, with a report unless `report` is
    false; without `out` they go to a temporary folder that lasts as long as the object returned.
    `progress` is called with the share of the run that is done.
    """
    loaded = _load(scenario, settings, start, days, seed)
    market = Market(loaded, agents, constraints)
    end = market.end
    if loaded.grid and constraints:
        raise InputError("a real case takes no extra constraints")
    notes = [*loaded.notes, *check_coverage(loaded)]
    if agents or constraints:
        notes.append("Agents or constraints passed from Python are not in the saved scenario.")
    folder = Path(out) if out is not None else Path(tempfile.mkdtemp(prefix="marketsim-"))
    try:
        with staged(folder, overwrite) as scratch:
            save_scenario(loaded, scratch / "scenario")
            with Recorder(scratch, market) as recorder:
                while market.minute < end:
                    advance(market, min(market.minute + PROGRESS_MINUTES, end), observe=recorder)
                    if progress:
                        progress((market.minute - market.opening) / (end - market.opening))
            if learned := gather(trader.agent for trader in market.traders):
                write_propensities(scratch, learned)
            summary = summarise(market, recorder, notes)
            del market.engine  # a real grid's solvers hold memory that the report can use
            write_summary(scratch, summary)
            if report or (report is None and out is not None):
                from marketsim.report.run import write_run_report  # matplotlib is slow to import

                write_run_report(Results(scratch))
                write_summary(scratch, summary)
    except BaseException:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    results = Results(folder)
    if out is None:
        weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    return results


def _load(
    scenario: str | Path,
    settings: Mapping[str, Any] | None,
    start: date | str | None,
    days: int | None,
    seed: int | None,
) -> Scenario:
    given = {"run.start": start, "run.days": days, "run.seed": seed}
    return load_scenario(
        scenario, {**(settings or {}), **{k: v for k, v in given.items() if v is not None}}
    )


def check_coverage(scenario: Scenario) -> list[str]:
    """Refuse a run that its data does not cover, and say if predispatch looks beyond the data."""
    first, last = (minute // PERIOD_MINUTES for minute in scenario.span)
    for key, data in (("demand.files", scenario.demand), ("report.metered", scenario.metered)):
        if data and (first < data.first_period or last > data.end_period):
            span = "{} period {} to {} period {}".format(
                *label(data.first_period), *label(data.end_period - 1)
            )
            raise InputError(
                f"{key}: the files cover {span}, "
                f"and the run {label(first)[0]} to {label(last - 1)[0]}"
            )
    horizon, data = scenario.settings.rules.horizon, scenario.demand
    if (
        data
        and not scenario.grid
        and (first - horizon < data.first_period or last + horizon > data.end_period)
    ):
        return [
            "Predispatch looks beyond the demand files, so their nearest week or day is repeated."
        ]
    return []


def clear(
    file: str | Path,
    *,
    what_if: WhatIf | None = None,
    fast: bool = False,
    recompute_load: bool = False,
    vspd_files: bool = False,
    engine: str = "auto",
    constraints: "Constraints | None" = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Callable[[float], object] | None = None,
) -> CaseResults:
    """Clear a real case (GDX) or a MATPOWER case. With `out`, write its tables and report there.

    For a real case, `what_if` clears it with and without some changes. `fast` reuses discrete
    choices from one interval to the next. `recompute_load` works real-time load out from metering
    even if the file gives it. `vspd_files` also writes vSPD's own result files. `engine` and
    `constraints` are for MATPOWER cases.
    """
    path = Path(file)
    real = is_gdx(path)
    if real and (constraints or engine not in ("auto", "highs")):
        raise InputError(f"{path}: a real case takes neither another engine nor extra constraints")
    if not real and (what_if or fast or recompute_load or vspd_files):
        raise InputError(f"{path}: what-ifs, fast clearing and vSPD's options are for GDX cases")
    if vspd_files and out is None:
        raise InputError("vspd_files needs a folder to write to")
    with nullcontext() if out is None else staged(Path(out), overwrite) as scratch:
        if real:
            vspd = scratch / "vspd" if scratch and vspd_files else None
            results = clear_real(GridCase(path, recompute_load), what_if, fast, vspd, progress)
        else:
            case = read_matpower(path)
            solver = make_engine(
                engine, case.system, PENALTIES, case.auctions.offers.mw.shape[-1], constraints
            )
            results = matpower_results(path, case, solver.clear(case.auctions, Start()))
        if scratch:
            from marketsim.report.case import write_case_report

            results.write(scratch)
            write_case_report(results, scratch)
            write_summary(scratch, results.summary)
    return results


def learn(
    scenario: str | Path,
    *,
    load: float | None = None,
    water_value: float | None = None,
    start: date | str | None = None,
    days: int | None = None,
    periods: Sequence[int] = (),
    games: int = 5,
    rounds: int = 1200,
    firms: Sequence[str] | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Callable[[float], object] | None = None,
) -> LearningResults:
    """Let Roth-Erev learners play one half hour again and again, as Young, Poletti and Browne do.

    The half hour has `load` MW, net of contracts. Without one, games are played for the trading
    `periods` of each of `days` days from `start`. `water_value`, in $/MWh, is by default that of
    the scenario's storage at the time. `firms` learn; by default, those with 5% of capacity. The
    answer is the same for any number of `workers`. With `out`, the tables and a report go there.
    """
    given = {"load": load, "water_value": water_value, "periods": periods, "firms": firms}
    try:
        request = Request.model_validate(given | {"games": games, "rounds": rounds})
    except ValidationError as error:
        raise InputError(describe(error)) from None
    loaded = _load(scenario, settings, start, days if load is None else days or 1, seed)
    if load is None:
        check_coverage(loaded)
    tournament = Tournament(loaded, request)
    with nullcontext() if out is None else staged(Path(out), overwrite) as scratch:
        results = tournament.play(workers, progress)
        if scratch:
            from marketsim.report.learning import write_learning_report

            save_scenario(loaded, scratch / "scenario")
            results.write(scratch)
            write_learning_report(results, scratch)
            write_summary(scratch, results.summary)
    return results


def check_agent(
    agent: Agent | str,
    *,
    scenario: str | Path = "nz19-2024",
    firm: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Verdict:
    """Let an agent trade for a firm, by default the largest, and list what it gets wrong.

    The verdict is true if there are no `problems`.
    """
    loaded = load_scenario(scenario, settings)
    plants = loaded.system.plants
    largest = max(plants, key=lambda p: sum(q.capacity_mw for q in plants if q.firm == p.firm)).firm
    return examine(loaded, {firm or largest: agent})
