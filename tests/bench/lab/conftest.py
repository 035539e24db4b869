"""A socket that hears the packets of ``packets.py``."""

import contextlib
import socket

import pytest

from tests.bench.lab.packets import GROUP, PORT


@pytest.fixture
def listen():
    with contextlib.ExitStack() as sockets:

        def listen(node):
            with node.enter():
                receiver = sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
            receiver.bind(("", PORT))
            membership = socket.inet_aton(GROUP) + socket.inet_aton(node.address)
            receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            return receiver

        yield listen
