"""The `calibrate` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import marketsim
from marketsim.cli.options import History, Out, Overwrite, Scheduler, Workers

if TYPE_CHECKING:
    from marketsim.studies.fit.results import FitResults


def calibrate(
    study: Annotated[Path, typer.Argument(help="A TOML file, or the built-in study nz19.")],
    out: Out,
    history: History = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit agents to real years. They are then tested out of sample."""
    from marketsim.cli.display import show_calibration, training_bar
    from marketsim.studies.fit.results import FitResults

    with training_bar(study.name) as (progress, status):
        result = marketsim.calibrate(
            study,
            history=history,
            out=out,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=progress,
            status=status,
        )
    if isinstance(result, FitResults):
        _show(result, out)
    else:
        show_calibration(result, out)


def _show(fitted: "FitResults", out: Path) -> None:
    from marketsim.report.fit import score_table

    summary = fitted.summary
    print(
        f"{summary['study']}: {summary['runs']:,} runs, of which {summary['runs_resumed']:,} were "
        f"already made. The loss went from {summary['first_loss']:,.2f} to {summary['loss']:,.2f}"
    )
    print(fitted.parameters.to_string(index=False, float_format="{:.4g}".format))
    print("Errors of the weekly national price, in $/MWh, and of daily storage, in GWh")
    print(score_table(fitted.scores).to_string(index=False))
    for note in summary["notes"]:
        print(f"Note: {note}")
    print(f"Fitted settings: {out / 'fitted.toml'}")
    print(f"Report: {out / 'report.html'}")
