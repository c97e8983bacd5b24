"""Checks a fit to real years before any run is made, and makes the job of each run."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from importlib import resources
from pathlib import Path
from typing import Any

from marketsim.api.idle import idle_notes
from marketsim.api.jobs import Job, files_of
from marketsim.api.runs import Folders, check_coverage, load_for
from marketsim.api.trial import with_strategies
from marketsim.clearing.engines import Workload
from marketsim.formats.scenario.fit_study import FitStudy, Span
from marketsim.formats.scenario.folder import SETTINGS, built_in
from marketsim.formats.scenario.settings import overridden, pinned, spell_settings, validated
from marketsim.market.idle.options import Why, option_notes
from marketsim.market.idle.use import Call
from marketsim.market.market import Market
from marketsim.market.scenario import Scenario
from marketsim.market.strategies import assign, code_of
from marketsim.studies.fit.parameters import Axis, Parameters, axis_of
from marketsim.studies.fit.search import Point, Search
from marketsim.system.errors import InputError
from marketsim.system.user_code import imported_digest
from marketsim.system.wording import counted

# The folders whose code a run's outcome depends on.
RUN_CODE = ("system", "world", "clearing", "hydro", "market", "formats", "studies/realism")


class FitPlan:
    def __init__(self, study: FitStudy, history: Folders = None) -> None:
        """`history` takes the place of the study's own. With neither, only `check` can go on."""
        self.study = study
        self.spec = study.spec
        self.source = self.spec.scenario
        beside = study.path.parent / self.source
        if (beside / SETTINGS).is_file() or (beside.exists() and self.source not in built_in()):
            self.source = str(beside)
        self.folders = pinned("history.folders", self.spec.history, study.path.parent)
        if history:
            self.folders = pinned("history.folders", history, Path())
        self.notes: list[str] = []
        self.scenarios = {span.name: self._load(span) for span in study.spans}
        self.parameters = Parameters(tuple(self._axes()))
        self.search = Search(*self.parameters.bounds, self.spec.weights.prior)
        self._check_settings()
        self._note_idle_keys()

    @contextmanager
    def naming(self, place: str) -> Iterator[None]:
        """Say which part of the study a fault comes from."""
        try:
            yield
        except InputError as error:
            raise self.study.error(f"{place}: {error}") from error

    def _load(self, span: Span) -> Scenario:
        settings = dict(self.study.settings)
        if self.folders:
            settings["history.folders"] = self.folders
        with self.naming(f"span {span.name}"):
            scenario = load_for(self.source, settings, span.start, span.days, None)
            if scenario.grid:
                raise InputError("a real case has no history to be fitted to")
            if scenario.settings.history.folders and "prices" not in scenario.real:
                raise InputError(f"the history has no prices from {span.start} to {span.last_day}")
            notes = [*scenario.notes, *check_coverage(scenario)]
        self.notes += [f"{span.name}: {note}" for note in notes]
        return scenario

    @property
    def has_history(self) -> bool:
        return all(scenario.real for scenario in self.scenarios.values())

    def _axes(self) -> Iterator[Axis]:
        for key, prior in self.spec.parameters.items():
            with self.naming(f"parameters.{key}"):
                yield axis_of(key, prior, list(self.scenarios.values()))

    def _check_settings(self) -> None:
        """Hear now of a value that is refused, and not after an hour of runs."""
        scenario = self.scenarios[self.spec.fit[0].name]
        content = scenario.settings.model_dump(mode="json", exclude_none=True)

        def check(settings: dict[str, Any]) -> None:
            validated(overridden(content, settings), "setting")
            assign(with_strategies(scenario, settings), {})

        with self.naming("search"):
            check(self.study.search)
        with self.naming("parameters"):
            check(self.settings(self.search.origin, searching=True))
        for axis, probe in zip(self.parameters.axes, self.search.probes, strict=True):
            value = self.parameters.values(probe)[axis.key]
            with self.naming(f"parameters.{axis.key}, at {value:g}, which its bounds allow"):
                check(self.settings(probe, searching=True))

    def _note_idle_keys(self) -> None:
        spec = self.spec
        span = spec.fit[0]
        scenario = self.scenarios[span.name]
        call = Call(rivers=Market(scenario).stores.follows_rivers)
        given = self.study.settings
        if scenario.settings.history.folders:
            given = given | {"history.folders": list(scenario.settings.history.folders)}
        self.notes += idle_notes(self.source, scenario, call, given, only_overrides=True)
        real = {kind for each in spec.fit for kind in self.scenarios[each.name].real}
        facts = {
            Why.ONE_SPAN: len(spec.fit) == 1,
            Why.NO_LIGHTER: not self.study.search,
            Why.NO_STORAGE: self.has_history and "storage" not in real,
            Why.NO_THERMAL: self.has_history and "thermal" not in real,
        }
        keys = [*spec.model_fields_set, *(f"weights.{k}" for k in spec.weights.model_fields_set)]
        self.notes += option_notes("fit", keys, facts)

    @property
    def left_out(self) -> Sequence[Span]:
        """The spans that are each left out of a fit of their own."""
        return self.spec.fit if self.spec.leave_out and len(self.spec.fit) > 1 else ()

    @property
    def most_runs(self) -> tuple[int, int]:
        """How many runs the search takes at most, and how many the scores."""
        spec = self.spec
        spans = len(spec.fit)
        probes = len(spec.parameters) if spec.rounds else 0
        each_round = spans + len(self.left_out) * (spans - 1)
        scored = len(self.study.spans) + len(self.left_out)
        return spans * (1 + probes) + spec.rounds * each_round, scored

    @property
    def workloads(self) -> list[Workload]:
        scenario = self.scenarios[self.spec.fit[0].name]
        settings = scenario.settings
        rules = settings.rules
        clearings = round((scenario.span[1] - scenario.span[0]) * rules.clearings_a_minute)
        workload = Workload(settings.engine, scenario.system, rules, rules.bands, clearings)
        return [replace(workload, sloped=rules.offer_format == "pwl", repeats=sum(self.most_runs))]

    def settings(self, point: Point, searching: bool) -> dict[str, Any]:
        """What a run changes in its span's scenario."""
        lighter = self.study.search if searching or self.spec.score_on == "search" else {}
        return lighter | self.parameters.settings(point)

    def job(self, span: str, point: Point, searching: bool) -> Job:
        job = self._jobs[span]
        return replace(
            job, options={"contents": job.key, "settings": self.settings(point, searching)}
        )

    @cached_property
    def _jobs(self) -> dict[str, Job]:
        imported = imported_digest() + _own_digest()
        return {
            name: Job("trial", files_of(scenario), 0, code=code_of(scenario), imported=imported)
            for name, scenario in self.scenarios.items()
        }

    def describe(self) -> list[str]:
        """For `marketsim check`."""
        spec = self.spec
        searching, scoring = self.most_runs
        lines = [
            f"{spec.name}: a study that fits {spec.scenario}. {spec.description}".strip(),
            f"  Fitted on: {', '.join(span.name for span in spec.fit)}",
        ]
        if spec.test:
            lines.append(f"  Tested on: {', '.join(span.name for span in spec.test)}")
        for axis in self.parameters.axes:
            least, most = axis.prior.bounds
            scale = f"{'log ' * axis.prior.log}scale {axis.prior.scale:g}"
            within = f", within {least:g} to {most:g}" * ("bounds" in axis.prior.model_fields_set)
            lines.append(f"  {axis.key}: from {axis.start:g}, {scale}{within}")
        if self.study.search:
            lines.append(f"  While searching: {spell_settings(self.study.search)}")
        lines.append(f"  At most {counted(searching, 'run')} to search, and {scoring} to score")
        if not self.has_history:
            lines.append("Note: It names no history, so give --history DIR to calibrate.")
        return [*lines, *(f"Note: {note}" for note in self.notes)]


def _own_digest() -> str:
    """Finished runs are kept for good, so they must not outlive an edit of marketsim itself."""
    root = Path(__file__).parents[1]
    folders = [Path(str(resources.files("marketsim.agents"))), *(root / name for name in RUN_CODE)]
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    files += [root / "api/trial.py", root / "studies/fit/scores.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
