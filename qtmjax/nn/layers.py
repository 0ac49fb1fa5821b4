"""The multilayer perceptron of all the networks."""

import flax.linen as nn
from jaxtyping import Array

USUAL = nn.initializers.lecun_uniform()
# A network starts near 0, so that its first values and actions are mild.
MILD = nn.initializers.variance_scaling(0.01, "fan_in", "uniform")


class MLP(nn.Module):
    layers: tuple[int, ...]
    outputs: int
    activation: str = "relu"

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for width in self.layers:
            x = getattr(nn, self.activation)(nn.Dense(width, kernel_init=USUAL)(x))
        return nn.Dense(self.outputs, kernel_init=MILD)(x)
