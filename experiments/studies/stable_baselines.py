"""A short training of Stable-Baselines3's PPO on the two-level engine. Needs the `peers` extra."""

import time

import gymnasium
import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.env_util import make_vec_env

import qtmjax

NAME = "qtmjax.gym:qtmjax/two-level-engine-v0"
OPTIONS = {"c": 1.0, "history": 4, "flat_actions": True}  # the engine forgets within a few steps
ROUNDS, STEPS_PER_ROUND = 4, 20_480
BEST = qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"])  # as `qtmjax optimize` finds it


def mean_reward(model: stable_baselines3.PPO) -> float:
    """Play the deterministic policy, and average over the second half, when it has settled."""
    env = gymnasium.make(NAME, **OPTIONS)
    observation, rewards, done = env.reset(seed=0)[0], [], False
    while not done:
        action, _ = model.predict(observation, deterministic=True)
        observation, reward, terminated, truncated, _ = env.step(action)
        rewards.append(reward)
        done = terminated or truncated
    return float(np.mean(rewards[len(rewards) // 2 :]))


def main() -> None:
    torch.set_num_threads(1)
    start = time.process_time()
    envs = make_vec_env(NAME, n_envs=8, seed=0, env_kwargs=OPTIONS)
    model = stable_baselines3.PPO(
        "MlpPolicy",
        envs,
        learning_rate=1e-3,
        n_steps=128,
        batch_size=256,
        gamma=0.95,
        gae_lambda=0.8,
        seed=0,
        device="cpu",
    )
    print(f"the best cycle: {qtmjax.evaluate(qtmjax.TwoLevelEngine(), BEST).weighted_return:.3f}")
    for _ in range(ROUNDS):
        model.learn(STEPS_PER_ROUND, reset_num_timesteps=False)
        print(f"after {model.num_timesteps} steps: {mean_reward(model):.3f}", flush=True)
    print(f"{time.process_time() - start:.0f} s of CPU")


if __name__ == "__main__":
    main()
