"""The stages that evaluate the policy: cutting periods from its rollout, and keeping the best.

Each weight has a row of runs in a batch. The last of a row plays the rollout itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.agent.observer import Observer
from qtmjax.pipeline import acting, measured
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.stages import Outcome
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import BestPolicy, Origin, Workspace, sizes
from qtmjax.steps import extraction
from qtmjax.steps.candidates import Candidate
from qtmjax.support import pytrees
from qtmjax.surrogate import measurement
from qtmjax.surrogate.actions import Actions

RUNS_FOR_EACH_MEDIAN = 4  # they are a fallback, so most runs stay with the likeliest bath


def periods_of_policy(
    task: Task,
    settings: Settings,
    observer: Observer,
    policy: Any,
    count: int,
    median: bool = False,
) -> tuple[Candidate, Array, Actions]:
    """Return each weight's most promising periods, their aperiodicities, and its rollout."""
    longest, model = settings.measuring.longest_period, observer.surrogate
    mixes = model.mixes(task.prices, observer.scales) if model else task.c
    rollout = acting.rollout(task, settings, observer, policy, median=median)
    at_once = settings.refinement.population
    periods, aperiodicity = jax.lax.map(
        lambda one: extraction.best_periods(
            one[0], longest, count, model, one[1], at_once, task.limits
        ),
        (jax.tree.map(lambda a: a.swapaxes(0, 1), rollout), mixes),
    )
    return periods, aperiodicity, rollout


def median_runs(settings: Settings, weights: int, contacts: int) -> int:
    """Return how many of a weight's runs go to periods that keep each bath for its median time.

    A policy that is never sure when to leave a bath works, yet its likeliest action stays for ever.
    With a surrogate, the refinement makes up for that.
    """
    needed = contacts > 1 and settings.agent.observation != "latent"
    return sizes(settings, weights).candidates // RUNS_FOR_EACH_MEDIAN * needed


def propose_periods(task: Task, settings: Settings, work: Workspace) -> Outcome:
    row = sizes(settings, len(task.c)).candidates
    medians = median_runs(settings, len(task.c), task.space.contacts)
    agent = task, settings, work.observer, work.learned.average_policy
    periods, aperiodicity, rollout = periods_of_policy(*agent, row - medians)
    if medians:
        at_median = periods_of_policy(*agent, medians, median=True)[:2]
        periods, aperiodicity = pytrees.join(at_median, (periods, aperiodicity), axis=1)
    work = measured.proposing(work, periods)
    actions = jax.tree.map(
        lambda runs, own: runs.at[:, row - 1 :: row].set(own[-len(runs) :]),
        work.latest.actions,
        rollout,
    )
    latest = work.latest._replace(actions=actions)
    return work._replace(latest=latest, probe_aperiodicity=aperiodicity.ravel()), None


def choose_periods(task: Task, settings: Settings, work: Workspace) -> Outcome:
    """Give each weight the period of the policy that measured best, at whichever c it was made.

    A median period is not one of the deterministic policy, so it competes as a refined cycle.
    """
    row, readings = sizes(settings, len(task.c)).candidates, work.latest.objectives
    rollouts = slice(None), slice(row - 1, None, row)
    of_rollouts = measurement.tapered_mean(readings[rollouts])
    origins = Origin(of_rollouts.repeat(row, 0), work.probe_aperiodicity)
    objectives = measured.cautious_estimates(task, work, readings.at[rollouts].set(jnp.nan))

    refined = work.refined_cycles, work.refined_objectives
    if medians := median_runs(settings, len(task.c), task.space.contacts):
        is_median = (jnp.arange(len(objectives)) % row < medians)[:, None]
        refined = pytrees.join(refined, (work.probes, jnp.where(is_median, objectives, -jnp.inf)))
        objectives = jnp.where(is_median, -jnp.inf, objectives)

    returns = measured.returns(task, work, objectives).max(1)
    now = BestPolicy(work.observer, work.learned.average_policy, returns.sum())
    is_better = now.summed_return >= work.best.summed_return
    work = work._replace(best=jax.tree.map(lambda a, b: jnp.where(is_better, a, b), now, work.best))
    earlier = work.agent_cycles, work.agent_objectives, work.agent_origins
    work = with_agent_cycles(task, work, pytrees.join((work.probes, objectives, origins), earlier))
    return measured.with_refined(task, work, refined), returns


def with_agent_cycles(
    task: Task, work: Workspace, pool: tuple[Candidate, Array, Origin]
) -> Workspace:
    cycles, objectives, origins = pytrees.pick(pool, measured.winners(task, work, pool[:2]))
    return work._replace(agent_cycles=cycles, agent_objectives=objectives, agent_origins=origins)
