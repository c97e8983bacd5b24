"""Gymnasium and PettingZoo environments on the market's own clock. Importing this registers them.

The names below are the public interface.
"""

import gymnasium

from marketsim.environments.evaluation import evaluate
from marketsim.environments.parallel import parallel_env
from marketsim.environments.policy import as_agent, load_policy, save_policy
from marketsim.environments.wrappers import DiscreteActions

__all__ = ["DiscreteActions", "as_agent", "evaluate", "load_policy", "parallel_env", "save_policy"]

for _name, _vector in (("Auction", "auctions"), ("Predispatch", ""), ("Reservoir", "reservoirs")):
    gymnasium.register(
        f"marketsim/{_name}-v0",
        f"{__name__}.single:{_name}Env",
        vector_entry_point=f"{__name__}.vector:{_vector}" if _vector else None,
    )
