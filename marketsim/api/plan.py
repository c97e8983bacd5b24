"""Checks each of an experiment's variants, and lists the jobs that it needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from marketsim.api.jobs import CASE, Job, files_of
from marketsim.api.runs import check_coverage, load_for
from marketsim.api.variants import variant_notes
from marketsim.clearing.engines import Workload
from marketsim.formats.scenario.experiment import BASE, Experiment
from marketsim.formats.scenario.idle import find_idle
from marketsim.formats.text.files import read_bytes
from marketsim.formats.vspd.case import GridCase
from marketsim.market import hooks
from marketsim.market.idle.notes import Idle
from marketsim.market.idle.options import Why, option_notes
from marketsim.market.idle.use import Call
from marketsim.market.market import Market
from marketsim.market.scenario import Scenario
from marketsim.market.settings import AgentSettings
from marketsim.market.strategies import OWN_STRATEGIES, code_of, definitions, find
from marketsim.studies.benchmark.backtest import Method
from marketsim.studies.experiment.metrics import LABELS
from marketsim.studies.experiment.perturbation import chosen_intervals
from marketsim.system import user_code
from marketsim.system.assets import LOAD_FUELS
from marketsim.system.calendar import local
from marketsim.system.errors import InputError, unknown
from marketsim.system.wording import listed
from marketsim.world.inputs import ForecastSettings

# The reference takes a variant's physics, and the base's way of offering and dispatching at cost.
PHYSICAL_RULES = {"reserve", "scarcity", "surplus_price"}
OFFER_RULES = {"dispatch_every", "offer_format", "bands", "price_tick", "mw_tick"}
BATTERY_RULES = {"long_every", "long_periods", "short_every", "short_periods", "gate_closure"}
TIMES_OF_DAY = 2


class Plan:
    """`runs` and `references` are by (variant, seed). For real cases, a seed is an interval."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.spec = experiment, experiment.spec
        self.runs: dict[tuple[str, int | str], Job] = {}
        self.references: dict[tuple[str, int | str], Job] = {}
        self.scenarios: dict[str, Scenario] = {}
        self.workloads: list[Workload] = []  # of the variants that could use the compiled engine
        self.notes: list[str] = []
        self._uses_learning_days = False
        self._metric_code: dict[str, str] = {}
        self._metrics, self._metric_files = self._own_metrics()
        if self.spec.cases is not None:
            self._add_cases(self.spec.cases)
        if self.spec.scenario:
            self._add_variants()
        imported = user_code.imported_digest()
        for jobs in (self.runs, self.references):
            jobs.update({at: replace(job, imported=imported) for at, job in jobs.items()})
        for metric in self.spec.show:
            if (family := metric.partition("/")[0]) not in (known := [*LABELS, *self._metrics]):
                raise experiment.error(f"show: {unknown('metric', family, known)}")

    @property
    def jobs(self) -> dict[str, Job]:
        """By key, so that runs which are alike are done once."""
        return {job.key: job for job in (*self.runs.values(), *self.references.values())}

    def _own_metrics(self) -> tuple[dict[str, str], dict[str, bytes]]:
        folder = self.experiment.path.parent
        targets = {}
        files: dict[str, bytes] = {}
        for k, (name, target) in enumerate(self.spec.metrics.items()):
            try:
                if name in LABELS or "/" in name or not callable(find(target, folder)):
                    raise InputError("expected a name of its own with no slash, for a function")
            except InputError as error:
                raise self.experiment.error(f"metrics.{name}: {error}") from error
            source, _, function = target.rpartition(":")
            self._metric_code |= user_code.digests(source, folder)
            if source.endswith(".py"):
                sent = {f"{k}.py": folder / source} | user_code.neighbours(folder / source)
                files |= {f"metrics/{k}/{file}": path.read_bytes() for file, path in sent.items()}
                target = f"{k}/{k}.py:{function}"
            targets[name] = target
        return targets, files

    @property
    def _source(self) -> Path | str:
        source = str(self.spec.scenario)
        beside = self.experiment.path.parent / source
        return beside if beside.exists() else source

    def _idle(self, settings: dict[str, Any], scenario: Scenario, market: Market) -> list[Idle]:
        at_cost = self.spec.reference == "at-cost"
        call = Call(rivers=market.stores.follows_rivers, at_cost=at_cost)
        found = find_idle(self._source, settings, scenario, call)
        return [idle for idle in found if idle.key != "run.seed"]  # the experiment has its own

    def _load(self, settings: dict[str, Any]) -> tuple[Scenario, Market]:
        scenario = load_for(self._source, settings, self.spec.start, self.spec.days, 0)
        check_coverage(scenario)
        return scenario, Market(scenario)

    def _workload(self, scenario: Scenario, market: Market) -> Workload:
        rules = scenario.settings.rules
        clearings = round((market.end - market.opening) * rules.clearings_a_minute)
        return Workload(
            scenario.settings.engine,
            scenario.system,
            rules,
            rules.bands,
            10**9 if self.spec.perturbation else clearings,  # which always asks for that engine
            sloped=rules.offer_format == "pwl",
            repeats=len(self.spec.seeds),
        )

    def _add_variants(self) -> None:
        experiment = self.experiment
        given = {name: experiment.settings | v.settings for name, v in experiment.variants.items()}
        loaded = {}
        for name, settings in given.items():
            with self._naming(name):
                loaded[name] = self._load(settings)
        # A strategy must not change the physics of one variant alone.
        undecided = [name for name, (s, _) in loaded.items() if s.settings.hydro.rivers is None]
        asking = [name for name in undecided if loaded[name][1].stores.follows_rivers]
        if asking:
            self.notes.append(
                f"An agent offers from cuts in {listed(asking)}, so all variants follow the river "
                "chains, but for any that set hydro.rivers."
            )
        idle = {}
        for name, settings in given.items():
            with self._naming(name):
                if asking and name in undecided:
                    settings = settings | {"hydro.rivers": True}
                    loaded[name] = self._load(settings)
                idle[name] = self._idle(given[name], *loaded[name])
                self._add_variant(name, settings, *loaded.pop(name))
        self.notes += variant_notes(experiment, self.scenarios, idle)
        facts = {Why.NOBODY_LEARNS: not self._uses_learning_days}
        self.notes += option_notes("experiment", sorted(self.spec.model_fields_set), facts)

    @contextmanager
    def _naming(self, variant: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            place = variant if variant == BASE else f"variants.{variant}"
            raise self.experiment.error(f"{place}: {error}") from error

    def _add_variant(
        self, name: str, settings: dict[str, Any], scenario: Scenario, market: Market
    ) -> None:
        spec = self.spec
        if learning := self._learning(scenario, market, settings):
            scenario, market = self._load(settings | learning)
        if how := spec.perturbation:
            nodes = [node.name for node in scenario.system.network.nodes if not node.junction]
            if scenario.grid:
                raise InputError("perturbation: for real files, list them as `cases`")
            if scenario.settings.extra_rules or scenario.system.fleet.batteries.any():
                raise InputError("perturbation: it takes neither extra rules nor batteries")
            if how.node not in nodes:
                raise InputError(f"perturbation.node: {unknown('node', how.node, nodes)}")
        self.scenarios[name] = scenario
        if not (scenario.grid or scenario.settings.constraints):
            self.workloads.append(self._workload(scenario, market))
        files = files_of(scenario) | self._metric_files
        job = Job("run", files, 0, {}, self._metrics, spec.spike_price, spec.perturbation)
        job = replace(job, code=code_of(scenario) | self._metric_code)
        reference = self._reference(scenario, market)
        for seed in spec.seeds:
            self.runs[name, seed] = replace(job, seed=seed)
            if reference:
                self.references[name, seed] = replace(reference, seed=seed)

    def _learning(
        self, scenario: Scenario, market: Market, settings: dict[str, Any]
    ) -> dict[str, Any]:
        """The settings that let agents learn under this variant before it is measured."""
        agents = [trader.agent for trader in market.traders]
        if any(map(hooks.is_trained, agents)):
            self.notes.append("A trained policy is used as it is: it does not learn the new rules.")
        if not any(map(hooks.learns, agents)):
            return {}
        if scenario.grid:
            self.notes.append("A real case has no past, so its agents have no time to learn first.")
            return {}
        run, changes = scenario.settings.run, dict[str, Any]()
        asked = run.warm_up_days or "run.warm_up_days" in settings
        days = run.warm_up_days if asked else self.spec.learning_days
        self._uses_learning_days |= not asked
        self.notes.append(
            f"Learning agents trade for {days} days under each variant before it is measured."
        )
        if any(map(hooks.learned, agents)):
            defined: dict[str, dict[str, Any]] = {"roth-erev": {}} | scenario.settings.strategies
            for name, given in defined.items():
                if given.get("use", name) == "roth-erev" and not given.keys() & {
                    "times_of_day",
                    "file",
                }:
                    changes[f"strategies.{name}.times_of_day"] = TIMES_OF_DAY
        if changes:
            self.notes.append(
                f"Roth-Erev agents learn {TIMES_OF_DAY} times of day rather than 48, unless "
                "`times_of_day` is set, as each needs some 300 periods."
            )
        return changes | {"run.warm_up_days": days}

    def _reference(self, scenario: Scenario, market: Market) -> Job | None:
        """The same world with competitive offers. Variants that differ only in rules share it."""
        if self.spec.reference == "none":
            return None
        if scenario.grid and self.spec.reference == "benchmark":
            raise InputError("reference: a run on a real grid has no lakes to compare")
        settings, kind = scenario.settings, self.spec.reference
        base = self.scenarios[BASE].settings
        batteries = scenario.system.fleet.batteries.any()
        kept = base.rules.model_dump(include=OFFER_RULES | (BATTERY_RULES if batteries else set()))
        kept |= settings.rules.model_dump(include=PHYSICAL_RULES)
        rules = {
            "long_periods": 0,
            "short_periods": 0,
            "gate_closure": "0min",
            "offers_at_cost": True,
        }
        strategies = definitions(scenario, settings.agents.cost)
        for fuel in LOAD_FUELS:  # load steps back on the same terms, whatever plant offers
            strategies |= definitions(scenario, OWN_STRATEGIES[fuel])
        changes = {
            "rules": type(settings.rules).model_validate(rules | kept),
            "agents": AgentSettings(cost=settings.agents.cost),
            "strategies": strategies,
            "changes": {
                day: change.model_copy(update={"rules": _physical(change.rules)})
                for day, change in settings.changes.items()
            },
            "contracts": {},
            "extra_rules": {},
            "run": settings.run.model_copy(update={"warm_up_days": 0}),
            "forecasts": base.forecasts if batteries else ForecastSettings(),
            "hydro": settings.hydro,
        }
        if scenario.system.lakes:
            changes["hydro"] = settings.hydro.model_copy(
                update={"rivers": market.stores.follows_rivers}
            )
        competitive = replace(scenario, settings=settings.model_copy(update=changes))
        if kind == "at-cost":
            Market(competitive)  # so that a mistake in `agents.cost` is heard of now
            return Job("run", files_of(competitive), 0, code=code_of(competitive))
        method = Method.checked(**self.spec.benchmark).model_dump(exclude_unset=True)
        return Job("benchmark", files_of(competitive), 0, method)

    def _add_cases(self, cases: tuple[str, ...]) -> None:
        experiment, how = self.experiment, self.spec.perturbation
        assert how
        if not cases:
            raise experiment.error(
                "cases: give vSPD's input files with --case. The Electricity Authority (New "
                "Zealand) publishes them at emi.ea.govt.nz"
            )
        for source in cases:
            case = GridCase(path := experiment.path.parent / source)
            files = {CASE: read_bytes(path)}
            for number in chosen_intervals(case, how):
                if how.node not in (nodes := case[number].nodes.names):
                    raise InputError(f"{path}: {unknown('node', how.node, nodes)}")
                time = local(case.headers[number].minute)
                unit = f"{case.stamps[number].case} {time:%Y-%m-%d %H:%M}"
                if (BASE, unit) in self.runs:
                    raise InputError(f"{path}: {unit} is also in another of the cases")
                for name, variant in experiment.variants.items():
                    given = {"rules.offer_format": "step"} | experiment.settings | variant.settings
                    if len(given) > 1 or given["rules.offer_format"] not in ("step", "pwl"):
                        raise experiment.error(
                            f"{name}: real cases vary only in rules.offer_format, step or pwl"
                        )
                    options = {"number": number, "pwl": given["rules.offer_format"] == "pwl"}
                    self.runs[name, unit] = Job(
                        "case", files, self.spec.seeds[0], options, perturbation=how
                    )


def _physical(rules: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in rules.items() if name in PHYSICAL_RULES}
