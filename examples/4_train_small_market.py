"""PPO learns the best response in a market small enough to solve by hand. It takes half a minute.

The learner has 400 MW at $10. Its rival offers its marginal cost, 40 + 0.2 u, so at demand D and an
offer of p the learner sells D - 5 (p - 40). Profit is greatest at p = 25 + D / 10. Offering at cost
earns nothing, and demand swings by 30%, so no one price will do.
"""

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import marketsim
from marketsim.environments import evaluate

SETTINGS = {"demand.mean_mw": 300, "demand.variability": 0.3, "rules.offer_format": "mixed"}
UNSEEN = range(1000, 1005)


def make():
    options = {"scenario": "two-generator", "firm": "Chaser", "max_markup": 100, "days": 14}
    return gymnasium.make("marketsim/Auction-v0", settings=SETTINGS, **options)


def best_profit(env, seed):
    """With each period's demand known in advance, which the learner's forecast only nears."""
    results = marketsim.run("two-generator", days=14, seed=seed, settings=env.unwrapped.settings)
    demand = results.prices.load_mw.to_numpy()
    price = np.maximum.reduce([25 + demand / 10, 40 + 0 * demand, 40 + (demand - 400) / 5])
    return ((price - 10) * (demand - 5 * (price - 40))).sum() / 2


def share_of_best(steps=40_000, seed=0):
    torch.set_num_threads(1)
    # Rewards are in dollars, so they are rescaled. Observations already lie from -1 to 1.
    envs = VecNormalize(DummyVecEnv([make] * 8), norm_obs=False, gamma=0)
    # No period affects another here, so only the immediate reward counts.
    model = PPO(
        "MlpPolicy", envs, gamma=0, n_steps=128, batch_size=256, learning_rate=1e-3, seed=seed
    )
    model.learn(steps)
    env = make()
    return evaluate(env, model, UNSEEN).profit.sum() / sum(best_profit(env, s) for s in UNSEEN)


if __name__ == "__main__":
    print(f"On unseen seeds, PPO earns {share_of_best():.1%} of the most that is possible.")
