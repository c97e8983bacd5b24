"""The `benchmark` command."""

from pathlib import Path
from typing import Annotated

import typer

from marketsim.cli.options import Assignments, History, Out, Overwrite, Seed, Start


def benchmark(
    scenario: Annotated[
        str,
        typer.Argument(help="A scenario, a real schedule (.gdx), or a run's folder to compare."),
    ],
    out: Out,
    start: Start = None,
    days: Annotated[int | None, typer.Option(help="How many days to run.")] = None,
    seed: Seed = None,
    history: History = None,
    assignments: Assignments = None,
    market: Annotated[
        Path | None, typer.Option(help="A run's folder, to set beside the benchmark.")
    ] = None,
    risk: Annotated[float, typer.Option(help="The weight on the worst inflow, 0 to 1.")] = 0,
    full: Annotated[
        bool, typer.Option("--full", help="The papers' settings, which take hours for a year.")
    ] = False,
    iterations: Annotated[
        int | None, typer.Option(help="Of each training: 100, or 1,000 with --full.")
    ] = None,
    years: Annotated[
        int | None, typer.Option(help="Sample years of inflow: 20, or 35 with --full.")
    ] = None,
    blocks: Annotated[int, typer.Option(help="Load blocks in a week.")] = 3,
    rivers_from: Annotated[
        str, typer.Option(help="For a real schedule: the scenario that has its rivers and costs.")
    ] = "nz19-2024",
    workers: Annotated[int, typer.Option(help="How many processes train.")] = 1,
    overwrite: Overwrite = False,
) -> None:
    """Find the competitive outcome for a run's demand and inflows. If stopped, it resumes."""
    import pandas as pd

    from marketsim.api.benchmark import benchmark as run_benchmark
    from marketsim.cli.display import progress_bar
    from marketsim.formats.scenario.settings import parse_overrides

    with progress_bar(scenario) as progress:
        results = run_benchmark(
            scenario,
            start=start,
            days=days,
            seed=seed,
            history=history,
            settings=parse_overrides(assignments or []),
            market=market,
            risk=risk,
            full=full,
            iterations=iterations,
            years=years,
            blocks=blocks,
            rivers_from=rivers_from,
            workers=workers,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    s, table = results.summary, pd.read_csv(out / "comparison.csv", index_col="measure")
    print(f"{s['scenario']}: {s['periods']:,} periods from {s['start'][:10]}, risk weight {risk:g}")
    print(f"  {'':<48}" + "".join(f"{name:>12}" for name in table.columns))
    for measure, row in table[~table.index.str.startswith(("Rent of", "Contracts of"))].iterrows():
        print(f"  {measure:<48}" + "".join(f"{value:>z12,.2f}" for value in row))
    for note in s["notes"]:
        print(f"Note: {note}")
    print(f"Report: {out / 'report.html'}")
