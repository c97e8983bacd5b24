"""A discrete action space, for methods such as DQN."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from marketsim.environments.observations import Observation
from marketsim.system.errors import InputError
from marketsim.system.values import Floats


class DiscreteActions(
    gymnasium.ActionWrapper[Observation, Any, Any], gymnasium.utils.RecordConstructorArgs
):
    """Chooses one of `levels` for all of the action's numbers, or with `each`, for each of them.

    `levels` is a list of numbers from -1 to 1, or how many to space evenly.
    """

    def __init__(
        self,
        env: gymnasium.Env[Observation, Any],
        levels: int | Sequence[float] = 11,
        each: bool = False,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, levels=levels, each=each)
        gymnasium.ActionWrapper.__init__(self, env)
        counted = isinstance(levels, int | np.integer)
        self.levels = np.linspace(-1, 1, max(levels, 0)) if counted else np.array(levels, float)  # type: ignore[arg-type, type-var]
        if self.levels.ndim != 1 or len(self.levels) < 2 or not (np.abs(self.levels) <= 1).all():
            raise InputError(f"levels: expected two or more, from -1 to 1 (found {levels!r})")
        count, spaces = len(self.levels), gymnasium.spaces
        self._size = len(env.get_wrapper_attr("action_names"))
        self.action_space = (
            spaces.MultiDiscrete([count] * self._size) if each else spaces.Discrete(count)
        )

    def action(self, action: Any) -> Floats | str:
        if isinstance(action, str):
            return action
        if not self.action_space.contains(np.asarray(action)):
            raise InputError(f"action: {action!r} is not in {self.action_space}")
        return np.broadcast_to(self.levels[action], self._size)
