import pytest

from qtmjax.cli.process import cpu_devices


@pytest.mark.parametrize(
    ("runs", "cores", "large", "devices"),
    [
        (1, 16, False, 1),
        (5, 16, False, 5),
        (5, 4, False, 3),  # a fourth would not shorten the longest queue, of two
        (5, 4, True, 3),
        (1, 2, True, 2),
        (3, 8, True, 6),
        (1, 128, True, 8),
    ],
)
def test_a_core_becomes_a_device_only_if_that_saves_time(runs, cores, large, devices):
    assert cpu_devices(runs, cores, large=large) == devices
