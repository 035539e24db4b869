"""What every test relies on: no way out to a real network, seeded examples, and labs."""

import contextlib
import importlib.util
import logging
import os
import shutil
import signal
import socket

import pytest
from hypothesis import HealthCheck, settings

from shufflecast_bench.lab import Lab
from shufflecast_bench.lab.namespaces import is_privileged

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Devices that the kernel puts, down and without a route, in each new namespace.
_FALLBACK_TUNNELS = {"tunl0", "sit0", "gre0", "gretap0", "erspan0", "ip6tnl0", "ip6gre0"}
_FALLBACK_TUNNELS |= {"ip_vti0", "ip6_vti0"}


def pytest_sessionstart(session):
    """Refuse to run where multicast could follow a route to a real network."""
    ways_out = {name for _, name in socket.if_nameindex()} - {"lo"} - _FALLBACK_TUNNELS
    if ways_out:
        raise pytest.UsageError(
            f"these tests send multicast, which could leave by {', '.join(sorted(ways_out))}: "
            "run `make test`, or `scripts/isolated .venv/bin/pytest ...`"
        )
    for name in [name for name in os.environ if name.startswith("SHUFFLECAST_")]:
        del os.environ[name]
    # A suite started in the background ignores these, and so would the processes that it signals.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


def _missing(what):
    if os.environ.get("CI", "").lower() not in ("", "0", "false"):
        pytest.fail(f"{what} is missing, and CI may not skip", pytrace=False)
    pytest.skip(f"{what} is missing: run scripts/setup", allow_module_level=True)


def require(*programs, modules=(), present=True, what="a component"):
    """Skip the test, or fail it in CI, unless all ``programs`` and Python ``modules`` exist.

    For anything else, pass whether it is ``present`` and ``what`` it is. It works in a test, in a
    fixture and at the top of a module: ``from tests.conftest import require``.
    """
    for program in programs:
        if not (shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")):
            _missing(f"the program {program}")
    for module in modules:
        if importlib.util.find_spec(module) is None:
            _missing(f"the Python module {module}")
    if not present:
        _missing(what)


def require_lab():
    """:func:`require` all that building a lab takes."""
    require("ip", "tc", "nft", "ethtool", "nsenter")
    require(present=is_privileged(), what="the right to make network namespaces")


@pytest.fixture
def make_lab():
    """Builds labs, with the arguments of ``Lab``, that are closed after the test."""
    require_lab()
    with contextlib.ExitStack() as labs:
        yield lambda *arguments, **options: labs.enter_context(Lab(*arguments, **options))


@pytest.fixture(autouse=True)
def _restore_log_level():
    """A command that a test runs in this process sets the level of the SDK's logger."""
    yield
    logging.getLogger("shufflecast").setLevel(logging.NOTSET)
