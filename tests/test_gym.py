import gymnasium
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import qtmjax
from qtmjax.gym import MachineEnv
from tests.support import TwoLevelApparatus

TWO_LEVEL = "qtmjax/two-level-engine-v0"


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


def test_flat_actions_are_the_same_actions():
    paired, flat = (MachineEnv("two-level-engine", 0.8, flat_actions=f) for f in (False, True))
    assert flat.action_space == gymnasium.spaces.Box(-1, 1, (4,), np.float32)
    for env in (paired, flat):
        env.reset(seed=0)
    for bath, scores in enumerate([(0.2, 0.1, -1), (-0.9, -0.3, -0.5), (1, 2, 3)]):
        np.testing.assert_equal(flat.step([0.4, *scores]), paired.step(([0.4], bath)))


@pytest.mark.parametrize(
    ("flat", "action"),
    [
        (False, 0.5),
        (False, ([0.5], 3)),
        (False, ([0.5], -1)),
        (False, ([0.5, 0.5], 0)),
        (False, ([np.nan], 0)),
        (False, ("high", 0)),
        (True, ([0.5], 0)),
        (True, [0.5, 0, np.nan, 0]),
    ],
)
def test_what_is_no_action_is_refused(flat, action):
    env = MachineEnv("two-level-engine", flat_actions=flat)
    env.reset()
    with pytest.raises(qtmjax.InputError, match="is not in"):
        env.step(action)


@pytest.mark.parametrize(("options", "limit"), [({}, 1000), ({"max_episode_steps": 7}, 7)])
def test_episodes_have_a_time_limit(options, limit):
    env = gymnasium.make(TWO_LEVEL, **options)
    env.reset(seed=0)
    ends = [env.step(([0.0], 2))[2:4] for _ in range(limit)]
    assert ends == [(False, False)] * (limit - 1) + [(False, True)]


@pytest.mark.parametrize(("c", "mode"), [(None, None), (0.7, None), (0.7, "sync")])
def test_copies_step_as_single_ones_do_and_start_again(c, mode):
    options = {"c": c, "max_episode_steps": 3}
    copies = gymnasium.make_vec(TWO_LEVEL, 2, mode, **options)
    singles = [gymnasium.make(TWO_LEVEL, **options) for _ in range(2)]
    for env in (copies, *singles):
        env.reset(seed=0)
    x, baths = np.float32([[1], [-0.5]]), np.array([0, 1])
    for _ in range(3):
        expected = [env.step((x[i], baths[i]))[:4] for i, env in enumerate(singles)]
        np.testing.assert_equal(
            copies.step((x, baths))[:4], list(map(np.array, zip(*expected, strict=True)))
        )
    observations, rewards, *_ = copies.step((x, baths))
    assert rewards.shape == ((2, 2) if c is None else (2,))
    assert not observations.any() and not rewards.any()


def test_copies_with_a_weight_take_wrappers_and_options():
    wrappers = [gymnasium.wrappers.FlattenObservation]
    copies = gymnasium.make_vec(TWO_LEVEL, 2, None, {"copy": False}, wrappers, c=1, history=3)
    assert (copies.reset(seed=0)[0].shape, copies.copy) == ((2, 12), False)


def test_copies_have_the_default_time_limit():
    assert gymnasium.make_vec(TWO_LEVEL, 2).envs[0].spec.max_episode_steps == 1000


def test_rendering_shows_the_actions():
    def rendered(mode):
        env = gymnasium.make(TWO_LEVEL, history=2, render_mode=mode)
        env.reset(seed=0)
        env.step(([1.0], 0))
        env.step(([-1.0], 1))
        return env.render()

    assert rendered(None) is None
    assert rendered("ansi_list")[1:] == ["u = 1., bath hot", "u = 0.3, bath cold"]
    frame = rendered("rgb_array")
    assert not frame[0, 0].any() and not frame[-1, -1].any()  # the line, from high to low
    assert (frame[-1, 0].argmax(), frame[0, -1].argmax()) == (0, 2)  # on red, then on blue
    with pytest.raises(qtmjax.InputError, match="did you mean 'rgb_array'"):
        MachineEnv("qubit-fridge", render_mode="rgb_aray")


def noisy_engine(energy):
    """Return one engine, in units in which its energies are larger by this factor."""
    machine = qtmjax.OscillatorEngine()
    powers = {"omega0": 1, "gamma_hot": 1, "gamma_cold": 1, "sigma0": 1, "p0": 2}
    powers |= {"beta_hot": -1, "beta_cold": -1, "dt": -1}
    scaled = {name: getattr(machine, name) * energy**power for name, power in powers.items()}
    return qtmjax.Noisy(machine.replace(**scaled), flux=0.1 * energy**2, control=0.01)


@pytest.mark.parametrize("energy", [1e-25, 1e-6, 1e12])
def test_rewards_do_not_depend_on_the_units(energy):
    def rewards(machine):
        env = MachineEnv(machine)
        env.reset(seed=0)
        env.action_space.seed(0)
        return np.array([env.step(env.action_space.sample())[1] for _ in range(30)])

    expected = rewards(noisy_engine(1.0))
    assert expected.all()
    np.testing.assert_allclose(rewards(noisy_engine(energy)), expected, rtol=1e-4, atol=1e-4)


def test_a_lindblad_machine_with_measured_scales_earns_its_score():
    lower = np.array([[0.0, 1.0], [0.0, 0.0]])

    def bath(beta):
        return lambda u: [jnp.exp(-beta * u / 2) * lower.T, lower]

    machine = qtmjax.Lindblad(
        hamiltonian=lambda u: u * lower.T @ lower,
        jumps={"hot": bath(1), "cold": bath(2)},
        **TwoLevelApparatus.terms,
    )
    env = MachineEnv(machine, c=0.9, flat_actions=True)
    env.reset(seed=0)
    rewards = [env.step(action)[1] for action in [(1, 1, 0, 0), (0, 0, 1, 0)] * 20]
    score = qtmjax.evaluate(env.machine, qtmjax.Cycle([1, 0.65], ["hot", "cold"]), 0.9)
    assert np.mean(rewards[-2:]) == pytest.approx(score.weighted_return, rel=1e-3)
