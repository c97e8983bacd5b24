"""What published files give a run: what drives it, and what it is only compared with."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from marketsim.world.series import Recorded


@dataclass
class Past:
    """`real` never reaches the world. Its tables, each there only if the files allow, are:

    - `prices`: `trading_date`, `trading_period` (0 for a day's mean), `node`, `price` in $/MWh.
      The node is the scenario's, or `NZ` for the nation.
    - `generation`: `trading_date`, `trading_period`, `fuel` (as the scenario's plant has it), `mw`.
    - `thermal`: `trading_date`, `trading_period`, `plant`, `mw`, of the meter that it is on.
    - `hvdc`: `trading_date`, `trading_period`, `line`, `flow_mw` (positive as the line's is).
    - `storage`: `trading_date`, `lake`, `stored_gwh` at the end of that day.
    """

    records: list[Recorded] = field(default_factory=list)
    # Rows of plants.csv, by name, for metered stations that the scenario does not know.
    plants: dict[str, dict[str, Any]] = field(default_factory=dict)
    # As the run's first day starts: by reservoir of a chain, and by lake that has no chain.
    opening_mm3: dict[str, float] = field(default_factory=dict)
    opening_mwh: dict[str, float] = field(default_factory=dict)
    real: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
