import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import qtmjax
from qtmjax.gym import MachineEnv


@pytest.mark.filterwarnings("ignore:.*The reward returned by")
@pytest.mark.parametrize("c", [None, 0.7])
@pytest.mark.parametrize("name", ["qubit-fridge", "oscillator-engine", "two-level-engine"])
def test_gymnasium_accepts_it(name, c):
    check_env(gymnasium.make(f"qtmjax/{name}-v0", c=c).unwrapped)


def test_the_vector_reward_averages_to_the_score():
    machine = qtmjax.TwoLevelEngine()
    env = MachineEnv(machine)
    env.reset(seed=0)
    rewards = [env.step(([(-1.0) ** t], t % 2))[1] for t in range(60)]
    score = qtmjax.evaluate(machine, qtmjax.Cycle([1, 0.3], ["hot", "cold"]))
    assert rewards[-1] in env.reward_space
    expected = [score.power / machine.p0, -score.entropy_production / machine.sigma0]
    np.testing.assert_allclose(np.mean(rewards[-2:], 0), expected, rtol=1e-4)
