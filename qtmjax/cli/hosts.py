"""Joining the processes of a sweep on several hosts."""

import argparse
import ipaddress
import os

from qtmjax.cli import process
from qtmjax.support import checks
from qtmjax.support.checks import InputError

LAST_PORT = 65535


def add_arguments(parser: argparse.ArgumentParser) -> None:
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument("--distributed", action="store_true", help="join as Slurm or a TPU pod says")
    hosts.add_argument("--coordinator", metavar="ADDRESS:PORT", help="or join this one by hand")
    hosts.add_argument("--hosts", type=int, metavar="N", help="processes in all")
    hosts.add_argument(
        "--host-index", type=int, metavar="I", help="of this one; 0 writes the results"
    )


def join(parsed: argparse.Namespace) -> bool:
    """Join the other hosts if the flags ask for it, and return whether they do."""
    import jax

    by_hand = (parsed.coordinator, parsed.hosts, parsed.host_index)
    if not parsed.distributed and all(flag is None for flag in by_hand):
        return False
    process.tune_kernels_alone()
    if any(flag is not None for flag in by_hand):
        _join_by_hand(*by_hand)
    else:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                f"no cluster was detected; give --coordinator, --hosts and --host-index ({error})"
            ) from None
    return True


def _join_by_hand(coordinator: str | None, hosts: int | None, index: int | None) -> None:
    import jax

    host, _, port = (coordinator or "").rpartition(":")
    if not host or not port.isdecimal() or hosts is None or index is None:
        raise InputError("--coordinator ADDRESS:PORT, --hosts and --host-index go together")
    checks.whole_number("the port of --coordinator", int(port), least=1, most=LAST_PORT)
    checks.whole_number("--hosts", hosts, least=1)
    checks.whole_number("--host-index", index, most=hosts - 1)
    # A host often knows its own name as a loopback address, which the others cannot reach. So a
    # name is left to JAX, which listens on every interface unless that variable is set.
    as_given = _is_an_address(host) and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ
    jax.distributed.initialize(
        coordinator,
        hosts,
        index,
        cluster_detection_method="deactivate",  # in a Slurm job it would hide all GPUs but one
        coordinator_bind_address=coordinator if as_given else None,
    )


def _is_an_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return host.lower() == "localhost"
    return True
