import contextlib

import pytest

import shufflecast
from tests.cli.commands import Command


@pytest.fixture
def start():
    """Starts commands, which end with the test at the latest."""
    with contextlib.ExitStack() as stack:
        yield lambda *words, **options: stack.enter_context(
            contextlib.closing(Command(*words, **options))
        )


@pytest.fixture
def controller(monkeypatch):
    """A controller that every command finds. Its short lease gets a killed member noticed soon."""
    with shufflecast.Controller(lease=3.0) as controller:
        monkeypatch.setenv("SHUFFLECAST_CONTROLLER", controller.url)
        yield controller
