"""The cost of a step of each environment in yardsticks, and memory over a million steps.

python benchmarks/environment_speed.py

Actions are random, resets are included, and the environments are as `gymnasium.make` gives them.
"""

import resource
import statistics
import time
from typing import Any

import gymnasium
from yardstick import Yardstick

import marketsim.environments  # noqa: F401

AUCTION, REPEATS = "marketsim/Auction-v0", 3
# The environment, its arguments, whole episodes to time, and the target.
CASES: dict[str, tuple[str, dict[str, Any], int, float | None]] = {
    "Auction": (AUCTION, {}, 10, 0.5),
    "Auction, 64 at once": (AUCTION, {"num_envs": 64}, 1, 0.2),
    "Auction, 16 at once": (AUCTION, {"num_envs": 16}, 2, 0.2),
    "Auction, nz19-2008": (AUCTION, {"scenario": "nz19-2008"}, 10, 0.5),
    "Auction, nz19-2008, 64 at once": (AUCTION, {"scenario": "nz19-2008", "num_envs": 64}, 1, 0.2),
    "Auction, full bands": (AUCTION, {"action": "bands"}, 3, None),
    "Auction, PWL": (AUCTION, {"settings": {"rules.offer_format": "pwl"}}, 2, None),
    "Auction, Roth-Erev rivals": (AUCTION, {"rivals": "roth-erev", "days": 7}, 1, None),
    "Predispatch": ("marketsim/Predispatch-v0", {}, 2, 20),
    "Reservoir, a week": ("marketsim/Reservoir-v0", {}, 2, None),
}


def trial(yardstick: Yardstick, env: Any, episodes: int) -> tuple[float, float]:
    """The yardstick is sampled all through, so that a busy machine slows both alike."""
    env.action_space.seed(0)
    actions, count = [env.action_space.sample() for _ in range(500)], getattr(env, "num_envs", 0)
    samples, steps, seconds, due = [], 0, 0.0, 0.0
    for seed in range(episodes):
        began, done = time.perf_counter(), False
        env.reset(seed=1000 * seed)
        while not done:
            truncated = env.step(actions[steps % len(actions)])[3]
            done, steps = truncated[0] if count else truncated, steps + 1
            if (now := time.perf_counter()) > due or done:
                seconds += now - began
                samples.append(yardstick.seconds(200))
                due = (began := time.perf_counter()) + 0.1
    each = seconds / steps / (count or 1)
    return each / statistics.mean(samples), each


def memory() -> None:
    env = gymnasium.make(AUCTION)
    env.reset(seed=0)
    for step in range(1, 1_000_001):
        if env.step(env.action_space.sample())[3]:
            env.reset()
        if step in (10_000, 100_000, 1_000_000):
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"Peak memory after {step:>9,} steps: {peak_mb:.0f} MB")


def main() -> None:
    memory()  # first, as it reads the process's peak
    yardstick = Yardstick()
    for name, (env_id, options, episodes, target) in CASES.items():
        env = (gymnasium.make_vec if "num_envs" in options else gymnasium.make)(env_id, **options)
        env.reset(seed=0)
        ratio, each = statistics.median_low(trial(yardstick, env, episodes) for _ in range(REPEATS))
        print(f"{name:32}{ratio:7.2f} yardsticks  ({each * 1e6:,.0f} us; target {target})")


if __name__ == "__main__":
    main()
