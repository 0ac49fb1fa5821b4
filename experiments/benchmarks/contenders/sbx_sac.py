"""SBX's soft actor-critic on our Gymnasium environment. It learns one weight."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sbx
from gymnasium.wrappers import FlattenObservation, TimeLimit, TransformReward
from stable_baselines3.common.vec_env import DummyVecEnv

from experiments.benchmarks.contenders import Attempts
from qtmjax.gym import EPISODE_STEPS, MachineEnv
from qtmjax.machines.base import Machine

ENVIRONMENTS, BURST, ROUND = 8, 8, 4096  # it updates in bursts, which is its fastest setting


def attempts(
    machine: Machine,
    weights: Sequence[float],
    seed: int,
    history: int,
    width: int,
    reward_scale: float,
    **options: Any,
) -> Attempts:
    (c,) = weights

    def environment() -> Any:
        plain = MachineEnv(machine, c, history, flat_actions=True)
        return TimeLimit(FlattenObservation(plain), EPISODE_STEPS)

    def mean_reward() -> list[float]:
        """Of the deterministic policy once it has settled, even if that is not periodic."""
        env, rewards, done = environment(), [], False
        seen = env.reset(seed=seed)[0]
        while not done:
            seen, reward, *ended, _ = env.step(model.predict(seen, deterministic=True)[0])
            rewards.append(reward)
            done = any(ended)
        late = np.array(rewards[len(rewards) // 2 :])
        taper = np.hanning(len(late) + 2)[1:-1]  # so that a broken period does not count
        return [max(np.average(late, weights=taper), 0)]

    def scaled() -> Any:
        return TransformReward(environment(), lambda reward: reward_scale * reward)

    model = sbx.SAC(
        "MlpPolicy",
        DummyVecEnv([scaled] * ENVIRONMENTS),
        train_freq=BURST,
        learning_starts=2048,
        policy_kwargs={"net_arch": [width, width]},
        seed=seed,
        **options,
    )
    while True:
        model.learn(ROUND, reset_num_timesteps=False)
        yield model.num_timesteps, mean_reward
