"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Out = Annotated[
    Path, typer.Option(metavar="DIR", help="The folder for the results and report.html.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")
]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="The first trading date, as in 2024-07-01.")
]
Seed = Annotated[int | None, typer.Option(help="Fixes every random draw.")]
Workers = Annotated[
    int | None, typer.Option(help="How many processes. By default one a core, if that pays.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a setting, as in rules.gate_closure=2h."
    ),
]
History = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="DIR", help="Take real inputs from a folder of published files. Repeat for more."
    ),
]
