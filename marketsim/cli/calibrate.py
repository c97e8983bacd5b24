"""The `calibrate` command."""

from pathlib import Path
from typing import Annotated

import typer


def calibrate(
    study: Annotated[Path, typer.Argument(help="A TOML file that names the spans and their data.")],
    out: Annotated[Path, typer.Option(help="The folder for the results and report.html.")],
    workers: Annotated[
        int | None, typer.Option(help="How many processes play the games. By default, one a core.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")
    ] = False,
) -> None:
    """Fit learning agents and water values to observed prices, and test them out of sample."""
    from marketsim import calibration
    from marketsim.cli.display import progress_bar
    from marketsim.report.calibration import LABELS, span_title

    with progress_bar(study.name) as progress:
        result = calibration.calibrate(
            study, out=out, workers=workers, overwrite=overwrite, progress=progress
        )
    print(f"{result.study.name}: {result.games:,} games. Errors of weekly mean prices, $/MWh")
    for span, rows in result.overall.groupby("span", sort=False):
        title = f"{span_title(result, str(span))}, mean {rows.observed_mean.iloc[0]:,.1f}"
        print(f"  {title:<40}{'bias':>9}{'s.d.':>9}{'p':>9}")
        for row in rows.itertuples():
            figures = f"{row.bias:>+z9.1f}{row.sd:>9.1f}{row.p_value:>9.3f}"
            print(f"    {LABELS[str(row.model)]:<38}{figures}")
    for note in result.notes:
        print(f"Note: {note}")
    print(f"Fitted settings: {out / 'fitted.toml'}\nReport: {out / 'report.html'}")
