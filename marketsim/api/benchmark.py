"""Runs the competitive benchmark, and compares a market with it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from marketsim.api.idle import idle_notes
from marketsim.api.runs import Folders, check_coverage, load_for, results_in, with_history
from marketsim.formats.jade.cuts import OURS, write_cuts
from marketsim.formats.output import SUMMARY, digest, write_csv, write_summary
from marketsim.formats.results.recorder import Recorder
from marketsim.formats.results.run import Results
from marketsim.formats.results.summary import summarise
from marketsim.formats.scenario.catchments import read_units
from marketsim.formats.scenario.copies import sources_of, stage_scenario
from marketsim.formats.scenario.folder import Source
from marketsim.market.idle.options import Why, given_to, option_notes
from marketsim.market.idle.use import Call
from marketsim.market.scenario import Scenario
from marketsim.studies.benchmark.backtest import FULL, Backtest, Method, closing_costs
from marketsim.studies.benchmark.comparison import (
    check_same_world,
    closing_mm3,
    measures,
    side_by_side,
)
from marketsim.studies.benchmark.competitive import ScenarioDays
from marketsim.studies.benchmark.competitive_grid import GridDay
from marketsim.studies.water.weekly import foresight_notes
from marketsim.system.calendar import PERIOD_MINUTES, PERIODS_A_DAY
from marketsim.system.errors import InputError


def benchmark(
    scenario: Source,
    *,
    start: date | str | None = None,
    days: int | None = None,
    seed: int | None = None,
    history: Folders = None,
    settings: Mapping[str, Any] | None = None,
    market: str | Path | None = None,
    risk: float = 0,
    full: bool = False,
    iterations: int | None = None,
    years: int | None = None,
    blocks: int = 3,
    rivers_from: str | Path = "nz19-2024",
    workers: int = 1,
    out: str | Path | None = None,
    overwrite: bool = False,
    report: bool | None = None,
    progress: Callable[[float], object] | None = None,
) -> Results:
    """The perfectly competitive outcome for the demand and inflows of `run` with the same seed.

    `history` is as for `run`.
    `market` is a run's folder to compare with, and may be given as the `scenario` too. `risk` is
    the weight on the worst inflow. Water values are trained each fortnight for `iterations` on
    `years` sample years: 100 and 20, or the papers' 1,000 and 35 if `full`. A real case (GDX) takes
    its rivers, water values and costs from the scenario `rivers_from`. A stopped call carries on
    when it is made again with the same `out`.
    """
    options = given_to(benchmark, locals())
    given = {"iterations": iterations, "years": years}
    chosen = (FULL if full else {}) | {k: v for k, v in given.items() if v is not None}
    method = Method.checked(**chosen, risk=risk, blocks=blocks, workers=workers)
    if (Path(scenario) / SUMMARY).is_file():
        market = market or Path(scenario)
        scenario = Path(scenario) / "scenario"
    run, notes = Results(market) if market else None, list[str]()
    loaded = load_for(
        scenario,
        _changes(with_history(settings, history), run, notes),
        start,
        days,
        seed,
        clock=False,
    )
    hydrology, dispatcher = loaded, None
    if loaded.grid:
        if run:
            raise InputError(f"{run.folder}: a run on a real grid has no lakes to compare")
        loaded, hydrology, dispatcher = _on_real_grid(loaded, rivers_from, notes)
    elif loaded.settings.constraints:
        raise InputError("constraints: the benchmark takes no extra constraints")
    if run:
        _check_market(run, loaded, out, notes)
    check_coverage(loaded)
    notes += [*loaded.notes, *foresight_notes(loaded)]
    # What the market's own scenario says has acted in the market.
    asked = with_history(settings, history), start, days, seed
    call = Call("benchmark", fixed=("rules.pricing", "rules.dispatch_every"))
    notes += idle_notes(scenario, loaded, call, *asked, only_overrides=bool(run))
    facts = {
        Why.NO_LAKES: not hydrology.system.lakes,
        Why.NOT_REAL: not loaded.grid,
        Why.ONE_DAY: loaded.grid,
        Why.BOTH_GIVEN: iterations is not None and years is not None,
    }
    notes += option_notes("benchmark", options, facts)
    report = out is not None if report is None else report
    reads = [*sources_of(loaded), *sources_of(hydrology)]
    with results_in(out, overwrite, report, reads) as (stage, finished):
        scratch = stage.scratch
        stage.claim("comparison.csv")
        if hydrology.system.lakes:
            stage.claim(OURS)
        stage_scenario(loaded, stage)
        about = f"{method} {rivers_from} {run and run.summary}"
        checkpoints = stage.checkpoint(f".backtest-{digest(scratch / 'scenario', about)}")
        test = Backtest(loaded, dispatcher or ScenarioDays(loaded), hydrology, method, checkpoints)
        with Recorder(scratch, loaded) as recorder:
            test.run(recorder, progress or (lambda share: None))
        closings = [test.storage_mm3, *([closing_mm3(run, loaded)] if run else [])]
        costs = closing_costs(test.weekly, len(test.used), closings, method)
        summary = summarise(loaded, recorder, [*notes, *_burnt(test)]) | {
            "command": "benchmark",
            "rivers": loaded.settings.hydro.rivers is not False,
            "method": method.model_dump(),
            "market": str(run.folder) if run else None,
            "final_storage_cost": costs[0],
            "seconds": {name: round(seconds, 2) for name, seconds in test.seconds.items()},
            "trainings_resumed": test.resumed,
        }
        if test.weekly:
            write_cuts(scratch, test.policy)
        write_summary(scratch, summary)
        _compare(Results(scratch), run, loaded, test, costs, report)
        write_summary(scratch, summary)  # again, to list the comparison's files
    return finished()


def _changes(
    settings: Mapping[str, Any] | None, run: Results | None, notes: list[str]
) -> dict[str, Any]:
    """To the scenario's settings: the caller's, and those that give it the market's world."""
    changes = {"rules.pricing": "time-weighted", **(settings or {})}
    if run:
        changes = {f"run.{k}": v for k, v in run.settings.run} | changes
        pooled = bool(run.rows("storage")) and not run.summary.get("rivers")
        if pooled and not changes.setdefault("hydro.rivers", False):
            notes.append(
                "The market ran on pooled lakes, so the benchmark does too. "
                "To follow the river chains in both, run the market with hydro.rivers = true."
            )
    return changes | {"rules.dispatch_every": "30min"}


def _check_market(run: Results, loaded: Scenario, out: str | Path | None, notes: list[str]) -> None:
    check_same_world(run, loaded)
    if out is not None and Path(out).resolve() == run.folder.resolve():
        raise InputError(f"{out}: holds the market's run, so the benchmark needs another folder")
    if loaded.system.reserve:
        notes.append(
            "The benchmark's reserve covers only the HVDC link, and the market's all risks."
        )
    if run.settings.contracts:
        notes.append(
            "The market's rents include its contracts, and the benchmark has none. "
            "Compare the rents before contracts."
        )


def _burnt(test: Backtest) -> list[str]:
    note = f"At negative prices, lines lost {test.burnt_mwh:,.1f} MWh more than they could."
    return [note] if test.burnt_mwh > 0.001 else []


def _compare(
    ours: Results,
    run: Results | None,
    loaded: Scenario,
    test: Backtest,
    costs: Sequence[float],
    report: bool,
) -> None:
    """`costs` are those of the storage that each ends with."""
    hedged = bool(run and run.settings.contracts)
    theirs = measures(run, loaded, costs[1], hedged) if run else None
    table = side_by_side(measures(ours, loaded, costs[0], hedged), theirs)
    write_csv(ours.folder / "comparison.csv", table)
    if report:
        from marketsim.report.benchmark import write_benchmark_report

        write_benchmark_report(ours, run, table, test)


def _on_real_grid(
    case: Scenario, rivers_from: str | Path, notes: list[str]
) -> tuple[Scenario, Scenario, GridDay]:
    assert case.grid
    run, skipped = case.settings.run, case.span[0] // PERIOD_MINUTES - case.grid.first_period
    grid = replace(case.grid, intervals=case.grid.intervals[: skipped + PERIODS_A_DAY])
    settings = case.settings.model_copy(update={"run": run.model_copy(update={"days": 2})})
    case = replace(case, grid=grid, settings=settings)
    hydrology = load_for(rivers_from, {}, run.start, 1, run.seed, clock=False)
    plants = read_units(hydrology.folder, hydrology.system)
    if missing := sorted(plants.keys() - set(case.system.fleet.names)):
        notes.append(f"These units of units.csv are not in the case: {', '.join(missing)}.")
    notes.append(
        f"The grid, load and offered quantities are real. Storage, inflows, water values and costs "
        f"are those of {hydrology.settings.name} for that date, and are assumed."
    )
    day = GridDay(case, hydrology, plants)
    return replace(case, system=day.system), hydrology, day
