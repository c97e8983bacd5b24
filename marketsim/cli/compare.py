"""The `compare` command."""

from pathlib import Path
from typing import Annotated

import typer

import marketsim
from marketsim.cli.options import Assignments, Out, Overwrite, Scheduler, Workers

EXPERIMENT = "A TOML file, or gate-closure, pwl-offers, pwl-real, contract-cover or day-ahead."


def compare(
    experiment: Annotated[str, typer.Argument(help=EXPERIMENT)],
    out: Out,
    seeds: Annotated[int | None, typer.Option(help="How many, in place of the file's.")] = None,
    days: Annotated[int | None, typer.Option(help="In each run, in place of the file's.")] = None,
    assignments: Assignments = None,
    case: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="For pwl-real: a vSPD input file. Repeat for more."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Change a rule, and measure the effect. If it is stopped, the same command carries on."""
    from marketsim.cli.display import progress_bar, show_comparison
    from marketsim.formats.scenario.settings import parse_overrides

    with progress_bar(experiment) as progress:
        comparison = marketsim.compare(
            experiment,
            seeds=seeds,
            days=days,
            settings=parse_overrides(assignments or []),
            cases=case or None,
            workers=workers,
            scheduler=scheduler,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    show_comparison(comparison, out)
    if failures := comparison.summary["failures"]:
        for failed in failures[:5]:
            typer.echo("error: {variant}, seed {seed}: {error}".format(**failed), err=True)
        raise typer.Exit(1)
