"""Runs an experiment: each variant on the same seeds, and the differences between them."""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from marketsim.api.jobs import Job, Outcome, outcomes_of
from marketsim.api.own import EXPERIMENT, experiment_folder
from marketsim.api.plan import Plan
from marketsim.api.variants import unchanged
from marketsim.clearing.engines import compile_ahead
from marketsim.formats.folders.staging import REPORT, Stage, staged
from marketsim.formats.output import write_summary, write_tables
from marketsim.formats.scenario.copies import names_read, save_scenario, sources_of
from marketsim.formats.scenario.experiment import BASE, read_experiment
from marketsim.formats.scenario.unread import unread
from marketsim.formats.text.origins import LIST, origins_of
from marketsim.studies.experiment.effects import COLUMNS, CONFIDENCE, Comparison, paired
from marketsim.studies.experiment.stores import worth
from marketsim.system.errors import InputError
from marketsim.system.workers import check_workers

KEPT = ".finished-runs"
FILES = ("effects.csv", "verdicts.csv", "runs.csv", REPORT)
LONGEST_FOLDER = 40  # characters of a variant's name, to keep paths short for Windows


def compare(
    experiment: str | os.PathLike[str] | Mapping[str, Any],
    *,
    seeds: int | Sequence[int] | None = None,
    days: int | None = None,
    settings: Mapping[str, Any] | None = None,
    cases: Sequence[str | Path] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Callable[[float], object] | None = None,
) -> Comparison:
    """Run a built-in experiment, one in a TOML file, an `Experiment`, or a dict of such keys.

    `seeds`, `days` and `cases` replace the file's, and `settings` adds to its base's. Runs go to
    local `workers`, by default one a core, or to the Dask cluster at the address `scheduler`. With
    `out`, finished runs are kept there, and a stopped call carries on when it is made again. Runs
    that fail are listed in the summary's `failures`.
    """
    check_workers(workers)
    if workers and scheduler:
        raise InputError("workers: with a scheduler, the cluster's own workers are used")
    files = cases and [str(Path(case).absolute()) for case in cases]
    given = {"seeds": seeds, "days": days, "settings": settings, "cases": files}
    if isinstance(experiment, Mapping):
        folder = experiment_folder(experiment)  # which lasts until this call returns
        experiment = Path(folder, EXPERIMENT)
    plan = Plan(read_experiment(experiment, {k: v for k, v in given.items() if v is not None}))
    with nullcontext() if out is None else staged(out, overwrite, FILES) as stage:
        folders = _save_inputs(plan, stage) if stage else {}
        kept = stage.checkpoint(KEPT) if stage else None
        if not scheduler:
            compile_ahead(plan.workloads)
        outcomes, resumed = outcomes_of(plan.jobs, kept, workers, scheduler, progress)
        comparison = _compared(plan, outcomes, resumed)
        if stage:
            _write(comparison, folders, stage)
    return comparison


def _compared(plan: Plan, outcomes: dict[str, Outcome], resumed: int) -> Comparison:
    spec, variants = plan.spec, plan.experiment.variants
    runs = pd.DataFrame(_measured(plan, outcomes), columns=["variant", "seed", "metric", "value"])
    verdicts = paired(runs, {name: v.against for name, v in variants.items() if v.against})
    failures = [
        {"variant": name, "seed": seed, "run": kind} | outcomes[job.key]
        for kind, jobs in (("market", plan.runs), ("reference", plan.references))
        for (name, seed), job in jobs.items()
        if "error" in outcomes[job.key]
    ]
    seeds = list(dict.fromkeys(seed for _, seed in plan.runs))
    same = unchanged(runs, plan.experiment)
    notes = [f"{name} changes no metric, against {variants[name].against}." for name in same]
    notes += plan.notes
    of_runs = [note for key in plan.jobs for note in outcomes[key].get("notes", ())]
    notes += [note for note in of_runs if not any(said.endswith(note) for said in plan.notes)]
    if base := plan.scenarios.get(BASE):  # the jobs' copies hold only what is read
        notes += [] if base.grid else unread(base.folder, base.settings)
    if missing := [metric for metric in spec.show if metric not in set(verdicts.metric)]:
        notes.append(f"These were not measured, so are not shown: {', '.join(missing)}.")
    if len(refused := verdicts.query("metric == 'rejections' and difference > 0").variant):
        notes.append(
            f"More offers were rejected under {'; '.join(refused)}. That is part of the effect."
        )
    if len(seeds) == 1:
        notes.append("With one seed there are no intervals, so no effect can be told from noise.")
    if failures:
        notes.insert(
            0, f"{len(failures)} runs failed. Each effect uses the seeds that both sides finished."
        )
    summary = {
        "command": "compare",
        "experiment": spec.name,
        "description": spec.description,
        "seeds": seeds,
        "confidence": CONFIDENCE,
        "show": list(spec.show),
        "settings": plan.experiment.settings,
        "variants": {name: vars(variant) for name, variant in variants.items()},
        "runs": len(outcomes),
        "runs_resumed": resumed,
        "failures": failures,
        "unchanged": same,
        "notes": list(dict.fromkeys(notes)),
    }
    if base:
        run = base.settings.run
        summary |= {"scenario": base.settings.name, "start": run.start, "days": run.days}
        summary |= {
            "reference": spec.reference,
            "real": base.settings.real,
            "assumed": base.settings.assumed,
        }
    text = json.dumps(summary, default=str)
    if origins_of(folder := plan.experiment.path.parent):  # its files are kept with the results
        text = text.replace(json.dumps(f"{folder}{os.sep}").strip('"'), "")
    return Comparison(json.loads(text), verdicts[COLUMNS], verdicts, runs)


def _measured(
    plan: Plan, outcomes: dict[str, Outcome]
) -> Iterator[tuple[str, int | str, str, float]]:
    def finished(jobs: Mapping[Any, Job], *at: int | str) -> Outcome | None:
        return (
            outcomes[jobs[at].key] if at in jobs and "error" not in outcomes[jobs[at].key] else None
        )

    for name, seed in plan.runs:
        if not (run := finished(plan.runs, name, seed)):
            continue
        metrics, reference = dict(run["metrics"]), finished(plan.references, name, seed)
        # One set of water values serves all variants, or their differences would mean nothing.
        valuer = finished(plan.references or plan.runs, BASE, seed)
        if valuer and "values" in valuer:
            metrics["production_cost"] = cost = _with_stores(run, valuer["values"])
            metrics |= _net_rents(run, valuer["values"])
            if reference:
                least = _with_stores(reference, valuer["values"]) + reference["other_cost"]
                metrics["efficiency_loss"] = cost + run["other_cost"] - least
        if reference:
            metrics["markup"] = metrics["price"] - reference["metrics"]["price"]
        yield from ((name, seed, metric, value) for metric, value in metrics.items())


def _with_stores(run: Outcome, values: Mapping[str, float]) -> float:
    """Running cost, plus the water released and the charge used up. Rain earns no credit."""
    return float(run["metrics"]["running_cost"]) + worth(run["used_mwh"], values)


def _net_rents(run: Outcome, values: Mapping[str, float]) -> dict[str, float]:
    by_firm = {
        f"net_rent/{firm}": run["metrics"][f"rent/{firm}"] + worth(mwh, values)
        for firm, mwh in run["gains_mwh"].items()
    }
    return {"net_rent": sum(by_firm.values()), **by_firm}


def _save_inputs(plan: Plan, stage: Stage) -> dict[str, str]:
    """Returns the folder of each variant's scenario."""
    source = plan.experiment.path
    stage.reads(source, *(source.parent / case for case in plan.spec.cases or ()))
    shutil.copyfile(source, stage.scratch / EXPERIMENT)
    if origins_of(source.parent):
        ignored = shutil.ignore_patterns(LIST, "__pycache__")
        shutil.copytree(source.parent, stage.scratch, ignore=ignored, dirs_exist_ok=True)
    folders = {}
    patterns = []
    for k, (name, scenario) in enumerate(plan.scenarios.items()):
        folders[name] = f"scenarios/{k}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:LONGEST_FOLDER]}"
        stage.reads(*sources_of(scenario))
        save_scenario(scenario, stage.scratch / folders[name])
        patterns += names_read(stage.scratch, folders[name])
    stage.claim(*patterns)
    return folders


def _write(comparison: Comparison, folders: Mapping[str, str], stage: Stage) -> None:
    from marketsim.report.effects import write_effects_report  # matplotlib is slow to import

    write_tables(stage.scratch, comparison)
    for name, folder in folders.items():
        comparison.summary["variants"][name]["scenario"] = folder
    write_effects_report(comparison, stage.scratch)
    write_summary(stage.scratch, comparison.summary)
    if comparison.summary["failures"]:  # so that only those are tried again
        stage.checkpoints.clear()
