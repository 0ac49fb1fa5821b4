import numpy as np
import pytest

from qtmjax.nn.linalg import pseudoinverse


def with_singular_values(sizes):
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, len(sizes), len(sizes))))[0]
    return (left * sizes) @ right


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("sizes", [[1], [1, 0.5, 1e-3], [1, 0.01, 0, 0], [0, 0]])
def test_the_pseudoinverse_agrees_with_numpys(sizes, unit):
    matrix = with_singular_values(sizes)
    found = unit * pseudoinverse(np.float32(unit * matrix))
    expected = np.linalg.pinv(matrix, rcond=1e-9)
    np.testing.assert_allclose(found, expected, atol=0.03 * np.abs(expected).max())
