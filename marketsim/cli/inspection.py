"""Works out what a path holds, and describes it for `marketsim check`."""

import re
from collections import Counter, deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from marketsim.api.fit_plan import FitPlan
from marketsim.api.idle import idle_notes
from marketsim.api.plan import Plan
from marketsim.api.runs import check_agent, check_coverage
from marketsim.cli.data_files import describe_data
from marketsim.cli.history_files import describe_history_file, describe_history_folder
from marketsim.formats.jade.cuts import find_cuts, read_saved
from marketsim.formats.jade.folder import is_jade
from marketsim.formats.jade.summary import describe_jade
from marketsim.formats.matpower.case import read_matpower
from marketsim.formats.output import SUMMARY, read_summary
from marketsim.formats.results.propensities import read_propensities
from marketsim.formats.scenario.experiment import built_in, read_experiment
from marketsim.formats.scenario.fit_study import read_fit_study
from marketsim.formats.scenario.folder import SETTINGS, TABLES, load_scenario
from marketsim.formats.scenario.series_times import spell_time
from marketsim.formats.scenario.settings import spell_settings
from marketsim.formats.text.files import read_json, read_text, read_toml
from marketsim.formats.text.tables import table_path
from marketsim.formats.text.workbooks import is_workbook
from marketsim.formats.vspd.case import GridCase
from marketsim.formats.vspd.gdx import is_gdx
from marketsim.market.idle.options import Why, option_notes
from marketsim.market.idle.use import Call
from marketsim.market.market import Market
from marketsim.market.strategies import find
from marketsim.studies.calibration.study import describe_study
from marketsim.system.assets import CHARGING, System
from marketsim.system.calendar import label, local
from marketsim.system.errors import InputError, nearest
from marketsim.system.values import spell
from marketsim.system.wording import counted, listed
from marketsim.world.series import Given

STUDY = re.compile(r"^\s*(storage\s*[=.]|\[+\s*(storage|calibration|validation)\b)", re.MULTILINE)


def describe(
    target: str, settings: Mapping[str, Any], scenario: str | None, firm: str | None
) -> list[str]:
    """`scenario` and `firm` say where to try an agent."""
    if not Path(target).exists() and target.rpartition(":")[2].isidentifier() and ":" in target:
        return _agent(target, settings, scenario or "nz19-2024", firm)
    lines, took_settings = _by_kind(target, settings)
    options = {"settings": settings, "scenario": scenario, "firm": firm}
    given = [name for name, value in options.items() if value]
    notes = option_notes(
        "check", given, {Why.NOT_AN_AGENT: True, Why.NO_SETTINGS: not took_settings}
    )
    return [*lines, *(f"Note: {note}" for note in notes)]


def _by_kind(target: str, settings: Mapping[str, Any]) -> tuple[list[str], bool]:
    """The description, and whether this kind of thing takes settings."""
    path = Path(target)
    if path.suffix.lower() == ".py":
        raise InputError(f"{path}: to check an agent, name its class, as in {path}:MyAgent")
    if (path / SUMMARY).is_file():
        summary = read_summary(path)
        for name in summary.get("files", []):
            if not (path / name).exists():
                raise InputError(f"{path}: {name} is missing from these results")
        made = f"`marketsim {summary.get('command')}`, version {summary.get('marketsim_version')}"
        return [f"{path}: results of {made}", "  " + ", ".join(summary.get("files", []))], False
    if is_jade(path) or (path.is_file() and path.suffix.lower() == ".csv" and is_jade(path.parent)):
        return _jade(path, settings), True
    if path.exists() and find_cuts(path) and not _other_json(path):
        return _cuts(path), False
    if path.is_file() and path.suffix.lower() == ".json":
        if isinstance(content := read_json(path), dict) and "layers" in content:
            return _policy(path), False
        learned = read_propensities(path)
        times = {time for plant in learned.values() for time in plant.by_time}
        return [f"{path}: propensities of {len(learned)} plants; times of day: {len(times)}"], False
    if _fits_years(path):
        return FitPlan(read_fit_study(path)).describe(), False
    if path.is_file() and path.suffix.lower() == ".toml" and STUDY.search(read_text(path)):
        return describe_study(path), False
    if _is_experiment(path) or _misspelt_experiment(path):
        return _experiment(target, settings), True
    if path.is_dir() and (lines := describe_history_folder(path)):
        return lines, False
    if path.is_dir() or path.suffix.lower() == ".toml" or not (path.exists() or path.suffix):
        return _scenario(target, settings), True
    is_table = f"{path.stem.lower()}.csv" in TABLES and path.exists()
    if is_table and table_path(path.parent, SETTINGS).exists():
        return _scenario(str(path.parent), settings), True
    if is_workbook(path):
        return _scenario(target, settings), True
    if _is_real_case(path):
        return (_scenario(target, settings) if settings else _real_case(path)), True
    if ".m" in map(str.lower, path.suffixes):
        case = read_matpower(path)
        demand = f"  Demand: {case.demand_mw:,.1f} MW"
        return [f"{path}: a MATPOWER case", *_system(case.system)[:2], demand, *case.notes], False
    return describe_data(path), False


def _jade(path: Path, settings: Mapping[str, Any]) -> list[str]:
    """History may read a file whose JADE folder is incomplete."""
    try:
        return describe_jade(path, settings)
    except InputError as error:
        if lines := describe_history_file(path):
            return [*lines, f"Note: Its folder cannot be run as JADE's: {error}"]
        raise


def other_use(target: str) -> str | None:
    """What to do with something that was given to `run`, and is not a scenario."""
    path = Path(target)
    if table_path(path, SETTINGS).exists() if path.is_dir() else path.name == SETTINGS:
        return None
    if (path / SUMMARY).is_file() and (path / "scenario").is_dir():
        return f"holds results; to repeat them, run {path / 'scenario'}"
    if _fits_years(path):
        return "is a study; use `marketsim calibrate`"
    if _is_experiment(path):
        return "is an experiment; use `marketsim compare`"
    if is_jade(path):
        return "is a JADE folder; use `marketsim water-values`"
    if path.is_file() and path.suffix.lower() == ".m":
        return "is a MATPOWER case; use `marketsim clear`"
    return None


def _misspelt_experiment(path: Path) -> bool:
    return not (path.exists() or path.suffix) and nearest(str(path), built_in()) is not None


def _is_real_case(path: Path) -> bool:
    try:
        return path.is_file() and is_gdx(path)
    except InputError:  # a zip of many tables, or a fault that the table reader will name
        return False


def _fits_years(path: Path) -> bool:
    is_toml = path.is_file() and path.suffix.lower() == ".toml"
    return is_toml and bool({"fit", "parameters"} & read_toml(path, 1).keys())


def _is_experiment(path: Path) -> bool:
    if path.is_file() and path.suffix.lower() == ".toml":
        return bool({"scenario", "cases", "variants"} & read_toml(path, 1).keys())
    return not path.exists() and str(path) in built_in()


def _experiment(target: str, settings: Mapping[str, Any]) -> list[str]:
    plan = Plan(experiment := read_experiment(target, {"settings": settings}))
    spec = experiment.spec
    extra = len(plan.jobs.keys() - {job.key for job in plan.runs.values()})
    runs = counted(len(plan.jobs), "run") + f", {extra:,} of them to measure markups" * bool(extra)
    return [
        f"{spec.name}: an experiment of {runs}. {spec.description}".strip(),
        *(
            f"  {name}, against {v.against}: {spell_settings(v.settings)}"
            for name, v in experiment.variants.items()
            if v.against
        ),
        *(f"Note: {note}" for note in dict.fromkeys(plan.notes)),
    ]


def _other_json(path: Path) -> bool:
    content = read_json(path) if path.is_file() and path.suffix.lower() == ".json" else None
    return isinstance(content, dict) and "reservoirs" not in content


def _policy(path: Path) -> list[str]:
    from marketsim.environments import load_policy

    policy = load_policy(path)
    return [
        f"{path}: a policy for {policy.task.firm}, from the {policy.task.kind} environment",
        f"  Observes: {', '.join(policy.observations)}",
        f"  Decides: {', '.join(policy.actions)}",
    ]


def _cuts(path: Path) -> list[str]:
    saved = read_saved(path)
    counts = [len(cuts.intercept) for cuts in saved.policy.cuts]
    start = f" from {saved.policy.start}" if saved.policy.start else ""
    return [
        f"{saved.path}: cuts in {saved.layout}'s layout",
        f"  {len(counts)} weeks{start}; {sum(counts):,} cuts, with each week's floor",
        f"  Reservoirs: {', '.join(saved.policy.reservoirs)}",
        *(f"Note: {note}" for note in saved.notes),
    ]


def _system(system: System) -> list[str]:
    network, by_fuel = system.network, Counter[str]()
    plants = [plant for plant in system.plants if plant.fuel != CHARGING]  # a battery counts once
    plants = [plant for plant in plants if not plant.is_load]
    for plant in plants:
        by_fuel[plant.fuel] += round(plant.capacity_mw)
    junctions = len(network.nodes) - len(network.priced)
    nodes = counted(len(network.priced), "node") + f" and {junctions} unpriced" * bool(junctions)
    return [
        f"  Network: {nodes}, "
        f"{counted(len(network.lines), 'line')}, {counted(len(network.chords), 'loop')}",
        f"  Plant: {counted(len(plants), 'plant')}, {sum(p.capacity_mw for p in plants):,.0f} MW",
        "  By fuel, MW: " + ", ".join(f"{fuel} {mw:,}" for fuel, mw in by_fuel.most_common()),
        f"  Storage: {len(system.lakes)} lakes, {system.lake_capacity_mwh.sum() / 1000:,.0f} GWh",
    ]


def _rivers(system: System) -> list[str]:
    if not (system.catchments and system.lakes):
        return []
    rivers = system.catchments.rivers
    ponds = len(system.catchments.stores) - rivers.reservoirs
    counts = f"{rivers.reservoirs} reservoirs, {ponds} head ponds, {len(rivers.stations)} stations"
    return [f"  Rivers: {counts}"]


def _scenario(target: str, overrides: Mapping[str, Any]) -> list[str]:
    scenario = load_scenario(target, overrides)
    settings, rules, data = scenario.settings, scenario.settings.rules, scenario.demand
    market = Market(scenario)
    traders = market.traders
    if settings.constraints:
        find(settings.constraints, scenario.folder)
    demand = f"generated, mean {settings.demand.mean_mw * settings.demand.scale:,.0f} MW"
    if settings.series.get("demand"):
        demand = "a series" + f", and elsewhere {demand}" * bool(settings.demand.mean_mw)
    elif not data and any(each.quantity == "demand" for each in scenario.records):
        demand = f"from history, and where that has none {demand}"
    elif data:
        demand = f"from files, {label(data.first_period)[0]} to {label(data.end_period - 1)[0]}"
    try:
        notes = [*scenario.notes, *check_coverage(scenario)]
    except InputError as error:
        notes = [*scenario.notes, f"a run needs other dates than the default, as {error}"]
    notes += idle_notes(target, scenario, Call(rivers=market.stores.follows_rivers), overrides)
    slow = [plant.name for plant in scenario.system.plants if plant.is_slow]
    fleet = scenario.system.fleet
    if fleet.loads.any():
        demand += f", of which {fleet.capacity_mw[fleet.loads].sum():,.0f} MW can step back"
    texts = {"Real": settings.real, "Assumed": settings.assumed}
    return [
        f"{settings.name}: a scenario. {settings.description}".strip(),
        *_system(scenario.system)[bool(scenario.grid) :],
        *_rivers(scenario.system),
        f"  Demand: {demand}; {len(scenario.system.bids)} bids",
        *(
            f"  Series of {each.quantity}: {listed(each.names)}, from {each.source}, "
            f"{spell_time(each.span[0])} until {spell_time(each.span[1])}"
            for each in scenario.records
            if isinstance(each, Given)
        ),
        f"  Given: {len(scenario.outages)} outages, {len(scenario.scripted)} scripted forecasts",
        f"  Rules: gate closure {spell(rules.gate_closure)}, {rules.pricing} pricing, "
        f"{rules.offer_format} offers, rebidding {'on' if rules.rebidding else 'off'}"
        + ", reserve cleared"
        * rules.reserve,
        *([f"  Contracts: {listed(settings.contracts)}"] if settings.contracts else []),
        *([f"  Slow plant: {listed(slow)}"] if slow else []),
        "  Agents: " + ", ".join(trader.name for trader in traders),
        *(f"  {title}: {text}" for title, text in texts.items() if text),
        *(f"Note: {note}" for note in notes),
    ]


def _real_case(path: Path) -> list[str]:
    case = GridCase(path)
    first, last = case[0], deque(case, maxlen=1)[0]  # converting them all checks them all
    load = (
        "worked out from metering"
        if first.load.demand_mw is None
        else f"{first.load.demand_mw.sum():,.0f} MW"
    )
    cases = counted(len({s.case for s in case.stamps}), "case")
    traders = Counter[str]()
    for trader, mw in zip(first.units.traders, first.offers.mw.sum(axis=1), strict=True):
        traders[trader] += round(mw)
    return [
        f"{path}: a vSPD input file, schema v{case.schema}, {case.kind}",
        f"  {counted(len(case), 'interval')} in {cases}, "
        f"{local(first.minute).isoformat()} to {local(last.minute).isoformat()}",
        f"  First interval: {len(first.nodes.names)} nodes, {len(first.buses.island)} buses, "
        f"{len(first.buses.branches)} branches in service, {len(first.units.names)} offers, "
        f"{len(first.bids.names)} bids, {len(first.constraints)} constraints; load {load}",
        "  MW offered: " + ", ".join(f"{name} {mw:,}" for name, mw in traders.most_common() if mw),
        *(f"Note: {note}" for note in case.notes),
    ]


def _agent(target: str, settings: Mapping[str, Any], scenario: str, firm: str | None) -> list[str]:
    source, _, name = target.rpartition(":")
    strategy = f"{Path(source).absolute()}:{name}" if source.endswith(".py") else target
    verdict = check_agent(strategy, scenario=scenario, firm=firm, settings=settings)
    if not verdict:
        raise InputError(f"{target}: " + "; ".join(verdict.problems))
    loaded = load_scenario(scenario, settings)
    call = Call(agents={firm or loaded.system.firms[0]: strategy}, rivers=True)
    notes = idle_notes(scenario, loaded, call, settings, only_overrides=True)
    return [
        f"{target}: an agent. In {scenario}, all {verdict.offers:,} of its offers were accepted.",
        *(f"Note: {note}" for note in notes),
    ]
