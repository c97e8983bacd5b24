"""The commands. Each imports the library only when it runs, which keeps `--help` quick."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import marketsim
from marketsim.cli.benchmark import benchmark
from marketsim.cli.calibrate import calibrate
from marketsim.cli.compare import compare
from marketsim.cli.download import download
from marketsim.cli.options import Assignments, History, Out, Overwrite, Seed, Start, Workers
from marketsim.cli.predispatch import predispatch
from marketsim.cli.water_values import water_values

app = typer.Typer(
    help="Simulate New Zealand's wholesale electricity market.",
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
SCENARIO = "A scenario folder, a real schedule (.gdx), or a built-in one, such as nz19."


def _show_version(asked: bool) -> None:
    if asked:
        print(f"marketsim {marketsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@contextmanager
def _redirecting(target: str) -> Iterator[None]:
    """If what `run` refuses is meant for another command, say which."""
    try:
        yield
    except marketsim.InputError:
        from marketsim.cli.inspection import other_use

        if advice := other_use(target):
            raise marketsim.InputError(f"{target}: {advice}") from None
        raise


def _files(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(help=SCENARIO)],
    out: Out,
    start: Start = None,
    days: Annotated[int | None, typer.Option(help="How many days to run.")] = None,
    seed: Seed = None,
    history: History = None,
    assignments: Assignments = None,
    demand: Annotated[
        list[Path] | None,
        _files("Demand from Grid_export, Generation_MD or a report. Repeat for more."),
    ] = None,
    metered: Annotated[
        list[Path] | None,
        _files("Compare generation with a Generation_MD file. Repeat for more."),
    ] = None,
    storage: Annotated[
        list[Path] | None,
        _files("Opening storage from a national series, or repeat for lakes' files."),
    ] = None,
    prices: Annotated[
        list[Path] | None,
        _files("Compare prices with a file of observed ones. Repeat for more."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the market, from predispatch to settlement."""
    from marketsim.cli.display import progress_bar, show_run
    from marketsim.formats.scenario.settings import parse_overrides

    settings = parse_overrides(assignments or [])
    files = {
        "demand.files": demand,
        "hydro.storage_files": storage,
        "report.metered": metered,
        "report.prices": prices,
    }
    settings |= {key: paths for key, paths in files.items() if paths}
    with _redirecting(scenario), progress_bar(scenario) as progress:
        results = marketsim.run(
            scenario,
            start=start,
            days=days,
            seed=seed,
            history=history,
            settings=settings,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    show_run(results)


def _many(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=f"What if: {text} May be repeated.")


@app.command()
def clear(
    file: Annotated[
        Path, typer.Argument(help="A vSPD input file (.gdx), or a MATPOWER case (.m).")
    ],
    out: Out,
    scale_load: Annotated[
        list[str] | None,
        _many("--scale-load", "[PLACE=]FACTOR", "scale all load, or an island's or node's."),
    ] = None,
    withdraw: Annotated[
        list[str] | None, _many("--withdraw", "NAME", "a unit or trader offers nothing.")
    ] = None,
    offer: Annotated[
        list[str] | None, _many("--offer", "UNIT=MW@PRICE,...", "replace a unit's energy offer.")
    ] = None,
    line_out: Annotated[list[str] | None, _many("--line-out", "BRANCH", "open a branch.")] = None,
    pwl: Annotated[
        bool, typer.Option("--pwl", help="What if: offers are piecewise linear.")
    ] = False,
    vspd_files: Annotated[
        bool, typer.Option("--vspd-files", help="Also write vSPD's own result files.")
    ] = False,
    fast: Annotated[
        bool, typer.Option("--fast", help="Reuse discrete choices between intervals.")
    ] = False,
    recompute_load: Annotated[
        bool, typer.Option("--recompute-load", help="Work real-time load out from metering.")
    ] = False,
    engine: Annotated[
        str, typer.Option(help="For MATPOWER: auto, compiled, highs or cvxpy.")
    ] = "auto",
    dc_model: Annotated[
        str, typer.Option(help="For MATPOWER: pglib, or matpower to use taps and phase shifts.")
    ] = "pglib",
    overwrite: Overwrite = False,
) -> None:
    """Clear one case, and write its prices, dispatch and flows."""
    from marketsim.cli.display import progress_bar, show_case
    from marketsim.cli.what_if import parse_what_if

    what_if = parse_what_if(scale_load or [], withdraw or [], offer or [], line_out or [], pwl)
    with progress_bar(file.name) as progress:
        results = marketsim.clear(
            file,
            what_if=what_if,
            fast=fast,
            recompute_load=recompute_load,
            vspd_files=vspd_files,
            dc_model=dc_model,
            engine=engine,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    show_case(results, out)


@app.command()
def learn(
    scenario: Annotated[str, typer.Argument(help="A scenario folder, or a built-in name.")],
    out: Out,
    load: Annotated[
        float | None, typer.Option(metavar="MW", help="Play at this load, net of contracts.")
    ] = None,
    water_value: Annotated[
        float | None,
        typer.Option(metavar="PRICE", help="In $/MWh. By default, that of the scenario's storage."),
    ] = None,
    start: Start = None,
    days: Annotated[int | None, typer.Option(help="Without --load: how many days.")] = None,
    period: Annotated[
        list[int] | None,
        typer.Option(
            metavar="N", help="Without --load: a trading period; by default 8, 20, 32 and 44."
        ),
    ] = None,
    games: Annotated[int, typer.Option(help="Games for each half hour, on different seeds.")] = 5,
    rounds: Annotated[int, typer.Option(help="Rounds in a game.")] = 1200,
    firm: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A firm that learns; by default those with 5% of capacity."
        ),
    ] = None,
    seed: Seed = None,
    assignments: Assignments = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Let Roth-Erev agents learn their offers. --period and --firm may be repeated."""
    from marketsim.cli.display import progress_bar, show_learning
    from marketsim.formats.scenario.settings import parse_overrides

    with progress_bar(scenario) as progress:
        results = marketsim.learn(
            scenario,
            load=load,
            water_value=water_value,
            start=start,
            days=days,
            periods=period or (),
            games=games,
            rounds=rounds,
            firms=firm or None,
            seed=seed,
            settings=parse_overrides(assignments or []),
            workers=workers,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    show_learning(results, out)


app.command()(calibrate)
app.command()(water_values)
app.command()(benchmark)
app.command()(compare)
app.command()(predispatch)
app.command()(download)


@app.command()
def new(
    folder: Annotated[Path, typer.Argument(help="The folder to create.")],
    source: Annotated[str, typer.Option("--from", help=SCENARIO)] = "nz19-2024",
) -> None:
    """Make an editable copy of a scenario."""
    from marketsim.formats.scenario.copies import copy_scenario

    copy_scenario(source, folder)
    print(f"Copied {source} to {folder}. Edit its files, then: marketsim run {folder} --out DIR")


@app.command()
def check(
    path: Annotated[
        str,
        typer.Argument(
            help="A scenario, experiment, study, JADE folder, data file, results folder, "
            "or agent as file.py:Class."
        ),
    ],
    assignments: Assignments = None,
    scenario: Annotated[
        str | None, typer.Option(help="Where to try an agent; by default nz19-2024.")
    ] = None,
    firm: Annotated[
        str | None, typer.Option(help="Whom an agent trades for; by default the largest.")
    ] = None,
) -> None:
    """Check a file, folder or agent. Says what it is taken to be, or what is wrong with it."""
    from marketsim.cli.inspection import describe
    from marketsim.formats.scenario.settings import parse_overrides

    print("\n".join(describe(path, parse_overrides(assignments or []), scenario, firm)))
