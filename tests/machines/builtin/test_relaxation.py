import jax
import numpy as np
import pytest

from qtmjax.machines.builtin.relaxation import rotation


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rotation_is_as_exact_as_its_angle(dtype):
    angles = np.append(np.linspace(-4 * np.pi, 4 * np.pi, 801), np.geomspace(1e-9, 1e4, 200))
    angles = angles.astype(dtype)
    cos, sin = np.asarray(jax.jit(rotation)(angles))
    assert cos.dtype == dtype
    error = np.abs(cos + 1j * sin - np.exp(1j * angles.astype(float)))
    assert (error < 8 * np.finfo(dtype).eps * np.maximum(1, np.abs(angles))).all()


def test_a_rotation_by_a_huge_angle_keeps_lengths():
    cos, sin = jax.jit(rotation)(np.geomspace(1e4, 1e37, 500, dtype=np.float32))
    np.testing.assert_allclose(cos**2 + sin**2, 1, atol=1e-5)
