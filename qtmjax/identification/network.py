"""A small network from an action to its step: the smooth prior of a table that has to be fitted."""

import dataclasses
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.nn.layers import MLP
from qtmjax.problem import ActionSpace
from qtmjax.steps import affine
from qtmjax.steps.actions import Actions, encode, neutral
from qtmjax.support import compiling, precision, pytrees

WIDTH = 8  # of a layer, for each objective, and for each control and one more
FIRST_SPREAD = 1.5  # of the first layer's weights: a wide one resolves narrow resonances
FIRST_DAMPING, FIRST_CHANGE = 0.2, 0.1  # the steps start near a plain decay, which is stable
TILED = 0.75  # the share of the first layer that starts as a row of steps along the controls


class Layers(nn.Module):
    order: int
    width: int
    outputs: int

    @nn.compact
    def __call__(self, action: Array) -> affine.StepMap:
        rows, columns = self.order + self.outputs, self.order + 1
        spread = nn.initializers.normal(FIRST_SPREAD)
        wide = nn.Dense(self.width, kernel_init=spread, bias_init=spread)
        hidden = jnp.tanh(wide(action.reshape(-1, action.shape[-1])))
        entries = MLP((self.width,), rows * columns, "tanh")(hidden)
        damping = jnp.pad(FIRST_DAMPING * jnp.eye(self.order), ((0, self.outputs), (0, 1)))
        steps = FIRST_CHANGE * entries - damping.reshape(1, -1)
        return steps.reshape(*action.shape[:-1], rows, columns)


@dataclasses.dataclass(frozen=True)
class Network:
    params: Any
    carries_heat: Any  # 0 for a contact on which no heat was found to flow, and else 1
    order: int = pytrees.static()
    outputs: int = pytrees.static()

    @classmethod
    def unfitted(
        cls,
        seed: Any,
        space: ActionSpace,
        order: int,
        objectives: int,
        outputs: int,
        *,
        tiled: bool,
    ) -> Self:
        layers = Layers(order, WIDTH * (1 + space.controls) * objectives, outputs)
        action = encode(neutral(space, 1), space.contacts)
        init = compiling.jit(layers.init, "cpu", "bookkeeping")
        with jax.default_device(precision.host()):
            params = jax.tree.map(np.array, init(jax.random.key(seed), action))
        if tiled:
            _tile(params["params"]["Dense_0"], space.controls)
        return cls(params, np.ones(space.contacts, np.float32), order, outputs)

    def __call__(self, x: Array, bath: Array) -> affine.StepMap:
        width = len(self.params["params"]["Dense_0"]["bias"])
        action = encode(Actions(x, bath), len(self.carries_heat))
        steps: Any = Layers(self.order, width, self.outputs).apply(self.params, action)
        moves = np.expand_dims(np.arange(steps.shape[-2]) < self.order, tuple(range(bath.ndim)))
        return (
            steps * jnp.where(moves, 1, jnp.asarray(self.carries_heat)[bath][..., None])[..., None]
        )

    def padded(self, order: int) -> Self:
        """Enlarge the state by numbers that fade."""

        def pad(entries: np.ndarray) -> np.ndarray:
            steps = entries.reshape(*entries.shape[:-1], -1, self.order + 1)
            return affine.padded(steps, order, 0).reshape(*entries.shape[:-1], -1)

        params = jax.tree.map(np.array, self.params)
        last = params["params"]["MLP_0"]
        last["Dense_1"] = jax.tree.map(pad, last["Dense_1"])
        return dataclasses.replace(self, params=params, order=order)


pytrees.register(Network)


def _tile(layer: dict[str, np.ndarray], controls: int) -> None:
    """Spread units evenly over each control's range. Random ones would miss a narrow resonance."""
    each = int(TILED * len(layer["bias"])) // controls
    slopes = np.repeat(np.eye(len(layer["kernel"]), controls), each, axis=1) * each / 2 / 3**0.5
    layer["kernel"][:, : each * controls] = slopes
    layer["bias"][: each * controls] = np.tile(np.linspace(-1, 1, each), controls) * each / 2
