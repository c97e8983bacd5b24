"""Writes the stored run, cuts and experiment that tests/test_stored.py opens.

    python tests/stored/write.py

The files stand for what users already have. Once a format is released, leave its files as they are,
and add new ones beside them under the next number.
"""

import shutil
import tempfile
from pathlib import Path

import marketsim

HERE, VERSION = Path(__file__).parent, 1
SCENARIO = {
    "scenario.toml": """format_version = 1
name = "two-towns"
description = "A made-up dam sells over a full line to a town with a gas plant."

[run]
start = 2024-07-01

[rules]
long_periods = 4
short_periods = 2
dispatch_every = "30min"

[hydro]
opening_gwh = 10
terminal_values = [[20, 30]]

[agents]
default = "marginal-cost"
""",
    "nodes.csv": "name,flat_mw\nNorth,150\nSouth,20\n",
    "lines.csv": "name,from_node,to_node,capacity_mw\nLink,South,North,100\n",
    "plants.csv": """name,firm,node,fuel,capacity_mw,cost,lake
Dam,Wai,South,hydro,200,5,Roto
Turbine,Ahi,North,gas,200,80,
""",
    "lakes.csv": "name,capacity_gwh\nRoto,20\n",
    "inflows.csv": "lake,month,mw\n" + "".join(f"Roto,{month},30\n" for month in range(1, 13)),
}
EXPERIMENT = f"""format_version = {VERSION}
name = "cap-and-line"
scenario = "run-{VERSION}/scenario"
days = 1
seeds = [0, 1]
reference = "none"
show = ["price"]

[settings]
demand.scale = 1.2

[variants."Price cap"]
rules.price_cap = 60

[grid]
structure.lines.Link.capacity_mw = [50]
"""


def main() -> None:
    run = HERE / f"run-{VERSION}"
    shutil.rmtree(run, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        source, values = Path(scratch, "two-towns"), Path(scratch, "values")
        source.mkdir()
        for name, text in SCENARIO.items():
            (source / name).write_bytes(text.encode())
        marketsim.run(source, out=run, report=False)
        marketsim.water_values(
            source, weeks=2, years=2, blocks=1, iterations=5, paths=2, engine="highs", out=values
        )
        shutil.copy(values / "policy.json", HERE / f"cuts-{VERSION}.json")
    (HERE / f"experiment-{VERSION}.toml").write_bytes(EXPERIMENT.encode())


if __name__ == "__main__":
    main()
