"""One update of the `paper` preset, against a plain transcription of the paper's equations.

The transcription handles one transition at a time, in physical controls, with real convolutions.
It shares only the parameters and the random numbers with the package.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from qtmjax.agent import sac, schedules
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import Observation, Transitions
from qtmjax.agent.sac import Batch, Networks
from qtmjax.problem import ActionSpace, prices
from qtmjax.settings import presets
from qtmjax.steps.actions import Actions
from qtmjax.steps.limits import NO_LIMITS
from qtmjax.training import estimates, training
from qtmjax.training.task import Task
from tests.support import tiny_paper, trainer_for

C, LOW, HIGH, BATCH, ALPHA = 0.7, 0.5, 1.0, 6, np.array([0.4, 0.9])


def dense(p, x):
    return x @ p["kernel"] + p["bias"]


def scaled(u):
    return (u - (LOW + HIGH) / 2) / ((HIGH - LOW) / 12**0.5)


def series_of(u, d, baths):
    return jnp.hstack([scaled(u), jnp.eye(baths)[d]]) if baths > 1 else scaled(u)


def encoded(p, series):
    for _, block in sorted(p["Encoder_0"].items()):
        kernel = block["convolution"]["kernel"].reshape(2, series.shape[1], -1)
        left = jax.lax.conv_general_dilated(
            series[None], kernel, (2,), "VALID", dimension_numbers=("NWC", "WIO", "NWC")
        )
        right = (series[::2] + series[1::2]) / 2
        right = dense(block["skip"], right) if "skip" in block else right
        series = jnp.maximum(left[0] + block["convolution"]["bias"], 0) + right
    return series[0]


def connected(p, x):
    *hidden, last = (layer for _, layer in sorted(p["MLP_0"].items()))
    for layer in hidden:
        x = jnp.maximum(dense(layer, x), 0)
    return dense(last, x)


def q_value(phi, series, u):
    return connected(phi["params"], jnp.append(encoded(phi["params"], series), scaled(u)))


def policy(theta, series, xi):
    """Return π_D(d), ũ(ξ | d) and log π_C(ũ | d)."""
    baths, k = xi.shape
    out = connected(theta["params"], jnp.append(encoded(theta["params"], series), series[-1]))
    out = out.reshape(baths, -1)
    mu, sigma = out[:, :k], jnp.exp(jnp.clip(out[:, k : 2 * k], -20, 2))
    raw = mu + sigma * xi
    slope = (HIGH - LOW) / 2 / jnp.cosh(raw) ** 2
    log_density = (jax.scipy.stats.norm.logpdf(raw, mu, sigma) - jnp.log(slope)).sum(1)
    pi = jax.nn.softmax(out[:, -1]) if baths > 1 else jnp.ones(1)
    return pi, LOW + (HIGH - LOW) / 2 * (1 + jnp.tanh(raw)), log_density


def critic_loss(phi, target, theta, gamma, s, u, d, r, s_next, xi):
    pi, u_next, log_c = policy(theta, s_next, xi)
    if len(pi) > 1:  # the penalty for a bath that was used fewer than two times
        r = r - 1.4 * jnp.maximum(1 - s_next[:, -3:-1].sum(0) / 2, 0).sum()
    rewards = r if len(phi[0]) == 2 else [C * r[0] + (1 - C) * r[1]]
    loss = 0
    for k, reward in enumerate(rewards):
        y = reward
        for e in range(len(pi)):
            least = jnp.minimum(*(q_value(twin[k], s_next, u_next[e])[e] for twin in target))
            y += gamma * pi[e] * (least - ALPHA[0] * log_c[e] - ALPHA[1] * jnp.log(pi[e]))
        loss += sum((q_value(twin[k], s, u)[d] - y) ** 2 for twin in phi)
    return loss


def policy_loss(theta, phi, s, xi):
    pi, u, log_c = policy(theta, s, xi)
    mix = [C, 1 - C] if len(phi[0]) == 2 else [1]
    loss = 0
    for d in range(len(pi)):
        q = [
            sum(w * q_value(net, s, u[d])[d] for w, net in zip(mix, twin, strict=True))
            for twin in phi
        ]
        loss += pi[d] * (ALPHA[1] * jnp.log(pi[d]) + ALPHA[0] * log_c[d] - jnp.minimum(*q))
    return loss, jnp.array([-pi @ log_c, -pi @ jnp.log(pi)])


def assert_close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)


def first_adam_step(params, grads):
    return jax.tree.map(lambda p, g: p - 3e-4 * g / (jnp.abs(g) + 1e-8), params, grads)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "space", [ActionSpace(1, 1), ActionSpace(2, 3)], ids=["qubit", "two controls and a bath"]
)
def test_one_update_follows_the_paper(space):
    k, baths = space
    settings = presets.settings_for(
        "paper", baths > 1, tiny_paper(False, bath_minimum=2 * (baths > 1))
    )
    gamma, rng = {1: 0.997, 3: 0.999}[baths], np.random.default_rng(0)
    observer = Observer(None, jnp.zeros(0), jnp.eye(0), jnp.ones(2), jnp.ones(2))
    task = Task(space, None, 0, observer, k * np.log((HIGH - LOW) / 2), NO_LIMITS)
    agent = training.agent_for(task, settings.agent)
    old = jax.eval_shape(lambda: sac.start(agent, jax.random.key(0), 1))
    old = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, float if leaf.dtype.kind == "f" else leaf.dtype), old
    )
    theta, phi, target = jax.tree.map(
        lambda a: rng.normal(0, 0.3, a.shape), (*old.networks, old.targets)
    )
    old = old._replace(networks=Networks(theta, phi), targets=target, temperatures=ALPHA[None])
    x, d = rng.uniform(-1, 1, (BATCH, 5, k)), rng.integers(0, baths, (BATCH, 5))
    r, xi = rng.normal(size=(BATCH, 2)), rng.normal(size=(BATCH, baths, k))
    before, after = (
        Observation(np.zeros((BATCH, 0)), Actions(x[:, at], d[:, at]))
        for at in (slice(4), slice(1, 5))
    )
    transitions = Transitions(before, Actions(x[:, 4], d[:, 4]), r, after)
    batch = Batch(transitions, np.zeros(BATCH, int), prices(np.full(BATCH, C)), xi, None)

    @jax.jit
    def ours(old, batch):
        # A fifth of the way through the training, in as many slices as there are controls
        step, division = settings.training.steps // 5, training.Division(slices=k)
        early = settings.updated({"training": {"first_update": 0}})
        new = training._update(task, early, agent, old, batch, step, 0, division)
        return (
            agent.lesson(old, batch, 0.2).gradients,
            new.networks,
            new.targets,
            new.temperatures[0],
        )

    @jax.jit
    def papers():
        u = LOW + (HIGH - LOW) * (x + 1) / 2
        series = jax.vmap(lambda u, d: series_of(u, d, baths))(u, d)
        s, s_next = series[:, :4], series[:, 1:]

        def mean_critic_loss(phi):
            each = jax.vmap(lambda *a: critic_loss(phi, target, theta, gamma, *a))
            return each(s, u[:, 4], d[:, 4], r, s_next, xi).mean()

        of_phi = jax.grad(mean_critic_loss)(phi)
        new_phi = first_adam_step(phi, of_phi)

        def mean_policy_loss(theta):
            loss, entropies = jax.vmap(lambda *a: policy_loss(theta, phi, *a))(s, xi)
            return loss.mean(), entropies.mean(0)

        grads, entropies = jax.grad(mean_policy_loss, has_aux=True)(theta)
        step = 100_000
        if baths > 1:
            decay = np.exp(-step / 144_000)
            wanted = np.array([k * (-3.5 + 2.78 * decay), 0.01 + (np.log(3) - 0.01) * decay])
        else:
            wanted = np.array([-3.5 + 3.5 * np.exp(-step / 440_000), 0])
        new_target = jax.tree.map(lambda t, p: 0.995 * t + 0.005 * p, target, new_phi)
        alpha = ALPHA - 1e-3 * (entropies - wanted)
        return (grads, of_phi), (first_adam_step(theta, grads), new_phi), new_target, alpha

    assert_close(ours(old, batch), papers())


@pytest.mark.parametrize(
    ("machine", "policy", "critic", "critics"),
    [(qtmjax.QubitFridge(), 174_146, 239_681, 4), (qtmjax.OscillatorEngine(), 177_289, 207_491, 2)],
)
def test_parameter_counts_and_an_agent_for_each_weight_and_seed(machine, policy, critic, critics):
    trainer = trainer_for(machine, c=[0.5, 1], seeds=3, preset="paper")
    run = trainer.shapes
    assert [task.c.shape for task in trainer.tasks] == [(1,)] * 6
    assert estimates.parameter_counts(run) == {"policy": policy, "critic": critic}
    assert estimates.count(run.learned.networks.critics) == critics * critic


def test_the_schedule_of_c():
    schedule = presets.settings_for("paper", False).schedule
    steps = np.array([0, 150_000, 170_000, 400_000])
    fermi = 0.6 + 0.4 / (1 + np.exp((steps - 170_000) / 20_000))
    np.testing.assert_allclose(schedules.weights(schedule, 0.6, steps / 500_000), fermi, rtol=1e-5)
