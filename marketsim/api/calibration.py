"""The library's entry point for calibration and validation."""

import shutil
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from marketsim.api.fit import Runs, fit_and_score
from marketsim.api.fit_plan import FitPlan
from marketsim.api.runs import Folders
from marketsim.formats.folders.staging import REPORT, staged
from marketsim.formats.output import write_summary
from marketsim.formats.scenario.copies import sources_of
from marketsim.formats.scenario.fit_study import is_fit_study, locate_study, read_fit_study
from marketsim.studies.calibration.study import TABLES, Calibration, read_plan, run_plan
from marketsim.studies.fit import results
from marketsim.studies.fit.results import FitResults
from marketsim.system.errors import InputError
from marketsim.system.workers import check_workers

KEPT = ".finished-runs"
STUDY = "study.toml"


def calibrate(
    study: str | Path,
    *,
    history: Folders = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[float], object] | None = None,
    status: Callable[[str], object] | None = None,
) -> FitResults | Calibration:
    """Fit agents to what really happened, and test the fit where it has not looked.

    `study` is a built-in name or a TOML file. One that names a `scenario` fits its settings to real
    years in the clock (docs/fitting.md), and `history` then replaces the folders that it names. Any
    other fits the repeated game of learning agents (docs/calibration.md).

    Runs go to local `workers`, or to the Dask cluster at the address `scheduler`, and the answer is
    the same either way. With `out`, the tables, the fitted settings and a report go to that folder.
    So does each run of the clock as it ends, and a later call does not make it again.
    `progress` is called with the share of the work that is done, and `status` with a line of text.
    """
    check_workers(workers)
    if workers and scheduler:
        raise InputError("workers: with a scheduler, the cluster's own workers are used")
    path = locate_study(study)
    if not is_fit_study(path):
        if history or scheduler:
            option = "history" if history else "scheduler"
            raise InputError(f"{option}: {path} is a study of the repeated game, which takes none")
        return _fit_game(path, out, workers, overwrite, progress)

    writes = [REPORT, STUDY, results.SETTINGS_FILE, *(f"{name}.csv" for name in results.TABLES)]
    with nullcontext() if out is None else staged(out, overwrite, reads=[path]) as stage:
        plan = FitPlan(read_fit_study(path), history)
        if not plan.has_history:
            raise plan.study.error("history: name its folders there, or give --history DIR")
        kept = None
        if stage:
            for scenario in plan.scenarios.values():
                stage.reads(*sources_of(scenario))
            shutil.copyfile(path, stage.scratch / STUDY)
            stage.claim(*writes)
            kept = stage.checkpoint(KEPT)
        fitted = fit_and_score(Runs(plan, kept, workers, scheduler, progress, status))
        if stage:
            from marketsim.report.fit import write_fit_report  # matplotlib is slow to import

            fitted.write(stage.scratch)
            write_fit_report(fitted, stage.scratch)
            write_summary(stage.scratch, fitted.summary)
            stage.checkpoints.clear()  # the runs stay, for more rounds or other weights
    return fitted


def _fit_game(
    study: Path,
    out: str | Path | None,
    workers: int | None,
    overwrite: bool,
    progress: Callable[[float], object] | None,
) -> Calibration:
    if out is None:
        return run_plan(read_plan(study), workers, progress)
    from marketsim.report.calibration import write_calibration_report

    writes = [REPORT, "fitted.toml", *(f"{name}.csv" for name in TABLES)]
    with staged(out, overwrite, writes, [study]) as stage:
        scratch = stage.scratch
        plan = read_plan(study)
        for span in plan.study.spans:
            names = span.scenario, *span.prices, *span.history
            stage.reads(*(study.parent / name for name in names))
        calibration = run_plan(plan, workers, progress)
        calibration.write(scratch)
        write_calibration_report(calibration, scratch)
        write_summary(scratch, calibration.summary)
    return calibration
