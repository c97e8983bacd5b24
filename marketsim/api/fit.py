"""Fits a scenario to real years in the clock, and scores the fit. See docs/fitting.md."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marketsim.api import trial
from marketsim.api.fit_plan import FitPlan
from marketsim.api.jobs import Outcome, outcomes_of
from marketsim.clearing.engines import compile_ahead
from marketsim.formats.scenario.settings import spell_settings
from marketsim.studies.fit import scores
from marketsim.studies.fit.results import FITTED, LEFT_OUT, SCORES, TEST, FitResults
from marketsim.studies.fit.search import Fit, Run
from marketsim.system.errors import AgentError, ClearingError, InputError
from marketsim.system.values import Floats
from marketsim.system.workers import Workers, standing_by

ALL = "all"  # the fit that leaves out no span


@dataclass
class Runs:
    """Makes each run once, and keeps it in the folder `kept`."""

    plan: FitPlan
    kept: Path | None
    workers: int | None
    scheduler: str | None
    progress: Callable[[float], object] | None
    status: Callable[[str], object] | None
    standing: Workers = field(default_factory=list)
    finished: dict[str, Outcome] = field(default_factory=dict)  # by each job's key
    resumed: int = 0
    notes: list[str] = field(default_factory=list)

    def outcomes(self, runs: Sequence[Run], searching: bool, doing: str) -> dict[Run, Outcome]:
        jobs = {run: self.plan.job(*run, searching) for run in sorted(runs)}  # span by span
        new = {job.key: job for job in jobs.values() if job.key not in self.finished}
        most = sum(self.plan.most_runs)

        def tell(share: float) -> None:
            done = len(self.finished) + round(share * len(new))
            if self.progress:
                self.progress(done / most)
            if self.status:
                self.status(f"{doing}: {done} of at most {most} runs are done")

        found, resumed = outcomes_of(
            new, self.kept, self.workers, self.scheduler, tell, self.standing
        )
        self.finished |= found
        self.resumed += resumed
        return {run: self.finished[job.key] for run, job in jobs.items()}

    def needed(self, runs: Sequence[Run], searching: bool, doing: str) -> dict[Run, Outcome]:
        """Runs that the calibration cannot do without."""
        outcomes = self.outcomes(runs, searching, doing)
        for run, outcome in outcomes.items():
            if "error" in outcome:
                kinds = {kind.__name__: kind for kind in (InputError, AgentError)}
                kind = kinds.get(outcome["error"].partition(":")[0], ClearingError)
                raise kind(f"{self.plan.study.path}: {self._failure(run, outcome)}")
            if np.isnan(outcome["days"]["real_price"]).all():
                raise self.plan.study.error(
                    f"span {run[0]}: the history has no national price, nor prices for nodes "
                    "that hold 90% of the load"
                )
        return outcomes

    def tried(self, runs: Sequence[Run], doing: str) -> dict[Run, Floats]:
        """The residuals of a step's runs. If one fails, the step is only refused."""
        outcomes = self.outcomes(runs, True, doing)
        for run in runs:
            if "error" in outcomes.get(run, ()):
                self.notes.append(f"A step was refused, as {self._failure(run, outcomes.pop(run))}")
        return self.residuals(outcomes)

    def residuals(self, outcomes: dict[Run, Outcome]) -> dict[Run, Floats]:
        plan = self.plan
        return {
            run: scores.residuals(trial.tables(each)[0], plan.scenarios[run[0]], plan.spec.weights)
            for run, each in outcomes.items()
        }

    def _failure(self, run: Run, outcome: Outcome) -> str:
        span, point = run
        values = spell_settings(self.plan.parameters.values(point))
        return f"the run of {span} with {values} failed: {outcome['error']}"


def fit_and_score(runs: Runs) -> FitResults:
    """Carry out the plan that these runs are for."""
    if not runs.scheduler:
        compile_ahead(runs.plan.workloads)
    try:
        with standing_by() as runs.standing:
            fits = _search(runs)
            return _scored(runs, fits)
    finally:
        trial.loaded.clear()


def _search(runs: Runs) -> dict[str, Fit]:
    """The fit on all spans, and then each that leaves one out."""
    plan = runs.plan
    search = plan.search
    spans = tuple(span.name for span in plan.spec.fit)
    # Where another fit has stepped depends on the span that this one leaves out, so it reads none.
    without = {
        _without(out.name): Fit(tuple(span for span in spans if span != out.name))
        for out in plan.left_out
    }
    fits = {ALL: Fit(spans, reads=list(without.values()))} | without
    first = runs.needed([(span, search.origin) for span in spans], True, "The start")
    if plan.spec.rounds:
        probes = [(span, probe) for span in spans for probe in search.probes]
        first |= runs.needed(probes, True, "Each parameter's effect")
    search.begin(list(fits.values()), runs.residuals(first))
    if plan.spec.rounds:
        moves = np.vstack([search.first_slopes(span) for span in spans]).any(axis=0)
        for key in np.array(list(plan.spec.parameters))[~moves]:
            runs.notes.append(f"{key} changes nothing that is fitted, so it stays at its start.")
    for number in range(1, plan.spec.rounds + 1):
        doing = f"Round {number}, from a loss of {fits[ALL].best.loss:,.2f}"
        search.take_round(number, list(fits.values()), partial(runs.tried, doing=doing))
    return fits


def _without(span: str) -> str:
    return f"without {span}"


def _samples(plan: FitPlan, fits: dict[str, Fit]) -> Iterator[tuple[str, str, Fit]]:
    """Each span that is scored, what it is to the fit, and that fit."""
    for span in plan.spec.fit:
        yield span.name, FITTED, fits[ALL]
        if plan.left_out:
            yield span.name, LEFT_OUT, fits[_without(span.name)]
    for span in plan.spec.test:
        yield span.name, TEST, fits[ALL]


def _scored(runs: Runs, fits: dict[str, Fit]) -> FitResults:
    plan = runs.plan
    samples = list(_samples(plan, fits))
    outcomes = runs.needed(
        [(span, fit.best.point) for span, _, fit in samples], False, "The scores"
    )
    tables = {run: trial.tables(outcome) for run, outcome in outcomes.items()}
    inputs = {
        span: scores.rivals_inputs(days, plan.scenarios[span])
        for (span, _), (days, _) in tables.items()
    }
    rows = []
    daily = {}
    statistics = {}
    for span, sample, fit in samples:
        daily[span, sample], statistics[span, sample] = tables[span, fit.best.point]
        seen = [inputs[name] for name in fit.spans]
        by_model = {
            "simulation": scores.scores(daily[span, sample]),
            "regression": scores.regression(seen, inputs[span]),
            "constant": scores.constant(seen, inputs[span]),
        }
        for model, found in by_model.items():
            rows.append({"span": span, "sample": sample, "model": model} | found)
    table = pd.DataFrame(rows, columns=SCORES).astype({"correlation": float})
    keys = ["span", "sample"]
    return FitResults(
        summary=_summary(runs, fits[ALL], table),
        scores=table,
        parameters=_parameters(plan, fits),
        daily=pd.concat(daily, names=keys).reset_index(),
        statistics=pd.concat(statistics, names=keys).reset_index(keys).reset_index(drop=True),
        steps=_steps(plan, fits),
    )


def _parameters(plan: FitPlan, fits: dict[str, Fit]) -> pd.DataFrame:
    values = {"start": plan.parameters.values(plan.search.origin)}
    values |= {name: plan.parameters.values(fit.best.point) for name, fit in fits.items()}
    return pd.DataFrame(values).rename_axis("parameter").reset_index()


def _steps(plan: FitPlan, fits: dict[str, Fit]) -> pd.DataFrame:
    return pd.DataFrame(
        {"fit": name, "round": step.round, "loss": step.loss, "accepted": step.accepted}
        | plan.parameters.values(step.point)
        for name, fit in fits.items()
        for step in fit.steps
    )


def _summary(runs: Runs, fit: Fit, table: pd.DataFrame) -> dict[str, Any]:
    plan = runs.plan
    spec = plan.spec
    settings = plan.scenarios[spec.fit[0].name].settings
    notes = list(runs.notes)
    for axis, value in zip(
        plan.parameters.axes, plan.parameters.values(fit.best.point).values(), strict=True
    ):
        if value in axis.prior.bounds and value != axis.start:
            notes.append(f"{axis.key} ends at its bound of {value:g}.")
    summary = {
        "command": "calibrate",
        "study": spec.name,
        "description": spec.description,
        "scenario": settings.name,
        "real": settings.real,
        "assumed": settings.assumed,
        "fit": [span.model_dump() for span in spec.fit],
        "test": [span.model_dump() for span in spec.test],
        "rounds": spec.rounds,
        "weights": spec.weights.model_dump(),
        "search": plan.study.search,
        "score_on": spec.score_on,
        "first_loss": fit.steps[0].loss,
        "loss": fit.best.loss,
        "settings": plan.study.settings | plan.parameters.settings(fit.best.point),
        "scores": json.loads(table.to_json(orient="records")),
        "runs": len(runs.finished),
        "runs_resumed": runs.resumed,
        "notes": list(dict.fromkeys([*notes, *plan.notes])),
    }
    plain: dict[str, Any] = json.loads(json.dumps(summary, default=str))
    return plain
