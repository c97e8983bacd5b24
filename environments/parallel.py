"""The PettingZoo environment, in which several firms learn at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from marketsim.environments.episode import Episode
from marketsim.environments.observations import Observation
from marketsim.environments.render import METADATA, Picture
from marketsim.environments.setting import PARTS, Setting
from marketsim.environments.single import NOT_RUNNING, box, run_seed
from marketsim.environments.task import Kind
from marketsim.system.errors import InputError

Infos = dict[str, dict[str, Any]]
Observations = dict[str, Observation]


class MarketParallelEnv(ParallelEnv):  # type: ignore[misc]
    def __init__(self, setting: Setting, render_mode: str | None) -> None:
        self.metadata = METADATA | {"name": f"marketsim_{setting.tasks[0].kind}_v0"}
        self.setting, self.settings, self.possible_agents = setting, setting.settings, setting.firms
        self.render_mode, self._picture = render_mode, Picture.for_mode(render_mode, setting)
        self.observation_names = self._by_firm([each.names for each in setting.observers])
        self.action_names = self._by_firm([each.names for each in setting.actions])
        self.observation_spaces = {f: box(names) for f, names in self.observation_names.items()}
        self.action_spaces = {f: box(names) for f, names in self.action_names.items()}
        self.rivals = setting.rivals
        self.agents: list[str] = []
        self._rng = seeding.np_random()[0]

    def _by_firm(self, values: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def observation_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        if seed is not None:
            self._rng = seeding.np_random(seed)[0]
        self.setting.restart(options)
        seed = run_seed(seed, self._rng)
        self._episode, self.agents = Episode(self.setting, seed), list(self.possible_agents)
        if self._picture:
            self._picture.begin(self._episode)
        return self._by_firm(self._episode.observe()), {f: {"seed": seed} for f in self.agents}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not (firms := self.agents):
            raise gymnasium.error.ResetNeeded(NOT_RUNNING)
        if set(actions) != set(firms):
            raise InputError(f"actions: expected one for each of {firms} (found {list(actions)})")
        episode = self._episode
        moves = [
            actions[firm] if isinstance(actions[firm], str) else space.checked(actions[firm])
            for firm, space in zip(firms, self.setting.actions, strict=True)
        ]
        infos = self._by_firm(
            [dict(zip(PARTS, row, strict=True)) for row in episode.step(moves).tolist()]
        )
        if self._picture:
            self._picture.add(episode)
        self.agents = [] if episode.done else firms
        rewards = {firm: self.setting.reward(info) for firm, info in infos.items()}
        flags = dict.fromkeys(firms, False), dict.fromkeys(firms, episode.done)
        return self._by_firm(episode.observe()), rewards, *flags, infos

    def render(self) -> NDArray[np.uint8] | None:
        if not hasattr(self, "_episode"):
            raise gymnasium.error.ResetNeeded(NOT_RUNNING)
        return self._picture.draw() if self._picture else None


def parallel_env(
    kind: Kind = "auction",
    *,
    firms: Sequence[str] | None = None,
    render_mode: str | None = None,
    **options: Any,
) -> MarketParallelEnv:
    """The agents are `firms`, by default the four largest. The rest is as for Gymnasium."""
    if isinstance(firms, int):
        raise InputError(f"firms: expected a list of names (found {firms})")
    return MarketParallelEnv(Setting(kind, 4 if firms is None else firms, **options), render_mode)
