"""A machine as the search sees it: the affine maps of a cycle's steps, with outputs of order 1."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines import period as periods
from qtmjax.machines.base import Machine
from qtmjax.machines.counted import counted_in_own_units
from qtmjax.machines.linear.equation import sample_points
from qtmjax.machines.linear.tabulated import Tabulated
from qtmjax.problem import Action
from qtmjax.steps import affine, table
from qtmjax.steps.table import Table
from qtmjax.support import pytrees

CELLS = {1: 2048, 2: 128}  # along each control, of a table with straight lines between its nodes
MOST_TABLE_BYTES = 100e6


@dataclasses.dataclass(frozen=True)
class StepMaps:
    """The step maps of a machine in its own units, whose outputs are the heat fluxes."""

    source: Table | Machine
    flux_unit: Any
    baths: int = pytrees.static()

    @property
    def units(self) -> np.ndarray:
        """Of the outputs, in the machine's own."""
        return np.full(self.baths, self.flux_unit, float)

    def __call__(self, x: Array, bath: Array, period: Any = None) -> Array:
        if isinstance(self.source, Table):
            maps = jax.vmap(self.source)(x, bath)
        else:
            maps = jax.vmap(self.source.step_map)(Action(self.source.control(x), bath))
        is_flux = jnp.arange(maps.shape[1]) >= maps.shape[1] - self.baths
        return maps * jnp.where(is_flux, 1 / self.flux_unit, 1)[None, :, None]


@dataclasses.dataclass(frozen=True)
class CountedMaps:
    """The maps of the state's covariance with the counted heat, with one more output: its growth.

    The noise is quadratic in the state. But a cycle fixes its periodic states, so the noise and
    the heat fluxes are constant terms here, which carry their own exact derivatives.
    """

    means: StepMaps
    source: Table | Machine  # a table holds the coefficients of `_moments` in the state's `_terms`
    variance_unit: Any
    in_power: Any  # the share of each flux

    @property
    def units(self) -> np.ndarray:
        return np.append(self.means.units, self.variance_unit)

    def __call__(self, x: Array, bath: Array, period: Array) -> Array:
        maps = self.means(x, bath)
        n = maps.shape[-1] - 1
        states = affine.periodic_states(maps[:, :n], period)
        later, fluxes = affine.apply(maps, states)
        mean = (self.in_power[None] * fluxes).sum(1, keepdims=True) * self.means.flux_unit
        noise = jax.vmap(self._moments)(x, bath, states) - mean * jnp.hstack([later, mean])
        noise /= self.variance_unit
        heat = (self.in_power[None, :, None] * maps[:, n:, :n]).sum(1, keepdims=True)
        linear = [maps[:, :n, :n], jnp.zeros_like(maps[:, n:, :n]), 2 * heat]
        constant = [
            noise[:, :n] * self.means.flux_unit,
            fluxes,
            noise[:, n:],
        ]
        return jnp.concatenate([jnp.hstack(linear), jnp.hstack(constant)[..., None]], -1)

    def _moments(self, x: Array, bath: Array, state: Array) -> Array:
        if not isinstance(self.source, Table):
            return _moments(self.source, state, Action(self.source.control(x), bath))
        coefficients = self.source(x, bath)
        return (coefficients * _terms(state, coefficients.shape[1])[None]).sum(-1)


pytrees.register(StepMaps)
pytrees.register(CountedMaps)


def in_own_units(machine: Machine, counted: bool) -> Machine:
    """Return the machine whose steps are mapped."""
    return counted_in_own_units([machine])[0].inner if counted else machine.in_own_units()


def model_of(machine: Machine, counted: bool = False) -> StepMaps | CountedMaps:
    """Return the maps in the form that is cheapest to look up and to differentiate."""
    own, points = in_own_units(machine, counted), sample_points(machine.controls)
    maps, n = _by_bath(own, periods.block_of_maps), own.state_size
    fluxes, baths = np.abs(maps(points)[..., n:, :]).max(), len(own.baths)
    model: Any = StepMaps(_cheapest(own, maps, (n + baths) * (n + 1)), fluxes or 1, baths)
    if counted:
        variance = _by_bath(own, _block_of_first_variances)(points).max()
        size = (n + 1) * _term_count(own)
        source = _cheapest(own, _by_bath(own, _block_of_coefficients), size)
        model = CountedMaps(model, source, variance or 1, own.power(*np.eye(baths)))
    return pytrees.with_floats(model, np.float32)


def _by_bath(own: Machine, of_block: Callable[..., Array]) -> table.Function:
    def function(x: np.ndarray) -> np.ndarray:
        u, bath = (
            own.control(np.repeat(x, own.contacts, 0)),
            np.tile(np.arange(own.contacts), len(x)),
        )
        blocks = periods.in_blocks(of_block, own, u, bath)
        found = np.concatenate([block.astype(np.float32) for block in blocks])
        return found.reshape(len(x), own.contacts, *found.shape[1:])

    return function


def _cheapest(own: Machine, function: table.Function, size: int) -> Table | Machine:
    """Return a table of a function that gives `size` numbers, or the machine if none fits."""
    cells = CELLS.get(own.controls, 0)
    fits = 0 < cells**own.controls * own.contacts * size * 4 <= MOST_TABLE_BYTES
    return table.linear(function, own.controls, cells) if fits else own


def _moments(own: Machine, state: Array, action: Action) -> Array:
    """Return the means of Q times the next state, and of Q², for the heat Q counted in a step."""
    later, heat_flux = own.step(state, action)
    heat = own.power(*heat_flux)
    return jnp.append(*own.step_noise(state, action)) + heat * jnp.append(later, heat)


def _term_count(own: Machine) -> int:
    """Moments are affine in a density matrix. In other states they may be quadratic."""
    n = own.state_size
    return n + 1 if isinstance(own, Tabulated) else (n + 1) * (n + 2) // 2


def _terms(state: Array, count: int) -> Array:
    """Return (1, state), and if more are wanted, the state's products in pairs."""
    products = [state[i] * state[i:] for i in range(len(state))]
    return jnp.concatenate([jnp.ones(1), state, *(products if count > len(state) + 1 else [])])


@jax.jit
def _block_of_first_variances(own: Machine, u: Array, bath: Array, _: None) -> Array:
    return jax.vmap(own.step_noise, (None, 0))(own.initial_state(), Action(u, bath)).variance


@jax.jit
def _block_of_coefficients(own: Machine, u: Array, bath: Array, _: None) -> Array:
    """A quadratic is fixed by its values at 0, at each unit vector, and at their sums in pairs."""
    n, count = own.state_size, _term_count(own)
    corners, (first, second) = np.eye(n + 1, n, -1), np.triu_indices(n + 1)
    states = jnp.asarray(corners[first[:count]] + corners[second[:count]])
    inverse = jnp.linalg.inv(jax.vmap(lambda state: _terms(state, count))(states))

    def coefficients(action: Action) -> Array:
        return (inverse @ jax.vmap(_moments, (None, 0, None))(own, states, action)).T

    return jax.vmap(coefficients)(Action(u, bath))
