import contextlib
import time

import pytest

import shufflecast_norm as norm

GROUP, PORT = "239.255.77.1", 7700


def wait_for(instance, kind, timeout=20):
    deadline = time.monotonic() + timeout
    while event := instance.next_event(max(deadline - time.monotonic(), 0)):
        if event.type == kind:
            return event
    raise AssertionError(f"no {kind.name} within {timeout} s")


def completed(session):
    return wait_for(session.instance, norm.EventType.RX_OBJECT_COMPLETED).object


@pytest.fixture
def open_session():
    """Makes sessions on loopback, each with an instance of its own."""
    with contextlib.ExitStack() as opened:

        def make(node_id, *, group=GROUP, interface="lo", **options):
            instance = opened.enter_context(norm.Instance(**options))
            return norm.Session(instance, group, PORT, node_id=node_id, interface=interface)

        yield make


@pytest.fixture
def pair(open_session, tmp_path):
    sender, receiver = open_session(1), open_session(2, cache_directory=tmp_path)
    receiver.start_receiver()
    sender.start_sender(rate=400e6)
    return sender, receiver
