"""The `predispatch` command."""

from pathlib import Path
from typing import Annotated

import typer

import marketsim
from marketsim.cli.options import Out, Overwrite


def predispatch(
    files: Annotated[
        list[Path], typer.Argument(help="Forecast prices (PRSL, PRSS, NRSL, NRSS), or their zips.")
    ],
    out: Out,
    node: Annotated[str, typer.Option(help="The point of connection.")] = "HAY2201",
    prices: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A file of final prices. Repeat for more."),
    ] = None,
    day: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The day to draw; by default the most forecast."),
    ] = None,
    schedule: Annotated[str | None, typer.Option(help="PRS or NRS, if there are both.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw real predispatch schedules against the final price."""
    from marketsim.cli.display import show_predispatch

    results = marketsim.predispatch(
        files,
        node=node,
        prices=prices or (),
        day=day,
        schedule=schedule,
        out=out,
        overwrite=overwrite,
    )
    show_predispatch(results, out)
