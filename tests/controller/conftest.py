from contextlib import ExitStack

import pytest

from shufflecast.controller import Controller
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from tests.controller.rig import contact, controller_process, write_certificate


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start(cleanup):
    """Starts embedded controllers."""
    return lambda *arguments, **options: cleanup.enter_context(Controller(*arguments, **options))


@pytest.fixture
def spawn(cleanup):
    """Starts controllers in processes of their own, which a test may kill or pause."""
    return lambda **options: cleanup.enter_context(controller_process(**options))


@pytest.fixture
def connect(cleanup):
    """Makes a client of one or more controllers."""

    def connect(*controllers, **options):
        return cleanup.enter_context(Client([each.url for each in controllers], **options))

    return connect


@pytest.fixture
def join(cleanup):
    """Makes members. One with `on_roster=None` never polls, as if its process had died."""

    def join(client, name="group", *, size=None, on_roster=lambda roster: None, **details):
        membership = Membership(client, name, contact(**details), size, 30)
        cleanup.callback(membership.leave)
        if on_roster:
            membership.start(on_roster)
        return membership

    return join


@pytest.fixture
def certificate(tmp_path):
    return write_certificate(tmp_path)
