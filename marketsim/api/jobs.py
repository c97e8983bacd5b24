"""One run of an experiment or a fit. A job carries its files, so a worker needs no shared disk."""

import hashlib
import json
import math
import tempfile
import traceback
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from marketsim import __version__
from marketsim.api.benchmark import benchmark
from marketsim.api.runs import load_for, run
from marketsim.api.trial import trial
from marketsim.formats.output import write_whole
from marketsim.formats.results.run import Results
from marketsim.formats.scenario.copies import save_scenario
from marketsim.formats.scenario.experiment import Perturbation
from marketsim.market.idle.notes import says_idle
from marketsim.market.scenario import Scenario
from marketsim.market.strategies import find
from marketsim.studies.experiment import perturbation
from marketsim.studies.experiment.metrics import measure
from marketsim.studies.experiment.stores import closing_values, gains_mwh, used_mwh
from marketsim.system import user_code
from marketsim.system.errors import InputError, RuleError
from marketsim.system.workers import Workers, finish

CASE = "case.gdx"
Outcome = dict[str, Any]  # as JSON holds it


@dataclass(frozen=True)
class Job:
    kind: Literal["run", "benchmark", "case", "trial"]
    files: Mapping[
        str, bytes
    ]  # by relative path: the folders `scenario` and `metrics`, or the case
    seed: int
    options: Mapping[str, Any] = field(default_factory=dict)  # of a benchmark, case or trial
    metrics: Mapping[str, str] = field(default_factory=dict)  # the user's own
    spike_price: float = 0
    perturbation: Perturbation | None = None
    code: Mapping[str, str] = field(default_factory=dict)  # a digest of each module that it needs
    imported: str = ""  # one of all that the user had imported, which tells jobs apart
    version: str = __version__

    @cached_property
    def key(self) -> str:
        """Jobs with one key have one outcome."""
        digest = hashlib.sha256(
            repr({k: v for k, v in vars(self).items() if k != "files"}).encode()
        )
        for name, content in sorted(self.files.items()):
            digest.update(f"{name}/{len(content)}/".encode() + content)
        return digest.hexdigest()[:24]


def files_of(scenario: Scenario) -> dict[str, bytes]:
    """A scenario, as a job carries it."""
    with tempfile.TemporaryDirectory(prefix="marketsim-") as scratch:
        save_scenario(scenario, folder := Path(scratch))
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        return {f"scenario/{f.relative_to(folder).as_posix()}": f.read_bytes() for f in files}


def outcomes_of(
    jobs: dict[str, Job],
    kept: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[float], object] | None,
    standing: Workers | None = None,
) -> tuple[dict[str, Outcome], int]:
    """By each job's key, and how many were found in the folder `kept`, where new ones go too."""
    outcomes: dict[str, Outcome] = {}
    for key in jobs if kept else ():
        try:
            outcomes[key] = json.loads(Path(kept or "", f"{key}.json").read_text(encoding="utf-8"))
        except (OSError, ValueError):
            continue  # not done yet, or lost in a power cut
    resumed, left = len(outcomes), {key: job for key, job in jobs.items() if key not in outcomes}
    with closing(finish(perform, left, workers, scheduler, standing)) as finished:
        for key, result in finished:
            outcomes[key] = failure(result) if isinstance(result, BaseException) else result
            if kept and "error" not in outcomes[key]:
                write_whole(kept / f"{key}.json", json.dumps(outcomes[key]))
            if progress:
                progress(len(outcomes) / len(jobs))
    return outcomes, resumed


def perform(job: Job) -> Outcome:
    """A failure is an outcome too, with the keys `error` and `traceback`."""
    with tempfile.TemporaryDirectory(prefix="marketsim-", ignore_cleanup_errors=True) as scratch:
        try:
            if job.version != __version__:
                raise InputError(f"a worker has marketsim {__version__}, and not {job.version}")
            for name, content in job.files.items():
                Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
                Path(scratch, name).write_bytes(content)
            _check_code(job, Path(scratch))
            outcome = _perform(job, Path(scratch))
            _check_code(job, Path(scratch))  # it may have been edited meanwhile
            return outcome
        except (Exception, SystemExit) as error:
            return failure(error, scratch)


def _check_code(job: Job, folder: Path) -> None:
    """Refuse to answer with other code than the experiment was started with."""
    sent = {folder / "scenario", *(folder / "metrics").glob("*")}
    if changed := user_code.differing(job.code, sorted(sent)):
        raise InputError(
            f"the module {changed[0]} is missing where this run was made, or differs from the one "
            "that the experiment began with. Give every worker the same code, and try again"
        )


def failure(error: BaseException, scratch: str = "") -> Outcome:
    message = f"{type(error).__name__}: {error}"
    return {
        "error": message.replace(scratch, ".") if scratch else message,
        "traceback": "".join(traceback.format_exception(error)),
    }


def _perform(job: Job, folder: Path) -> Outcome:
    if job.kind == "trial":
        return trial(folder / "scenario", **job.options)
    if job.kind == "case":
        assert job.perturbation
        found = perturbation.in_case(
            folder / CASE, how=job.perturbation, seed=job.seed, **job.options
        )
        return {"metrics": found, "notes": []}
    source, common = (
        folder / "scenario",
        {"seed": job.seed, "out": folder / "results", "report": False},
    )
    entry: Any = run if job.kind == "run" else benchmark
    results = entry(source, **common, **job.options)
    scenario = load_for(source, None, None, None, job.seed, clock=job.kind == "run")
    metrics, s = measure(results, job.spike_price), results.summary
    if job.perturbation:
        metrics |= perturbation.in_run(results, scenario, job.perturbation)
    for name, target in job.metrics.items():
        metrics |= _own_metric(name, find(target, folder / "metrics"), results)
    lost_load_cost = s["unserved_cost"] + s.get("demand_response_cost", 0)
    return {
        "metrics": metrics,
        "other_cost": lost_load_cost + s["flow_penalty"] - s["bid_value"],
        "gains_mwh": gains_mwh(results),
        "used_mwh": used_mwh(results),
        "values": closing_values(results, scenario, metrics["price"]),
        # The plan names what is idle, as it knows which settings the user gave.
        "notes": [note for note in s["notes"] if not says_idle(note)],
    }


def _own_metric(name: str, function: Any, results: Results) -> dict[str, float]:
    """A number, or a dictionary of them."""
    try:
        value = function(results)
        parts = (
            {f"{name}/{k}": v for k, v in value.items()}
            if hasattr(value, "items")
            else {name: value}
        )
        numbers = {key: float(part) for key, part in parts.items()}
    except Exception as error:
        raise RuleError(f"the metric {name} failed: {type(error).__name__}: {error}") from error
    if not all(map(math.isfinite, numbers.values())):
        raise RuleError(f"the metric {name} is NaN or infinite")
    return numbers
