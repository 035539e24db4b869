"""`take_turns`, through a controller whose senders all share one relay."""

import asyncio

import pytest

import shufflecast
from shufflecast import aio
from shufflecast.controller.driver import SwitchDriver
from tests.sdk.conftest import MIB, TOKEN, eventually, noise


class OneRelay(SwitchDriver):
    def relays(self, host):
        return frozenset({0})


@pytest.fixture
def held(make_cluster):
    """A cluster in which a send holds the turn, and the member whose `recv` lets it end."""
    cluster = make_cluster(driver=OneRelay())
    holder, receiver = cluster.group(2, name="first", take_turns=True, backlog=0)
    cluster.pool.submit(holder.send, bytes(MIB), 60)
    eventually(lambda: holder.stats().multicast_bytes)
    return cluster, receiver


def test_a_large_send_waits_for_its_turn_and_a_small_one_does_not(held):
    cluster, release = held
    sender, receiver = cluster.group(2, take_turns=True)
    cluster.broadcast(sender, [receiver], b"small")
    with pytest.raises(shufflecast.DeadlineError, match="turn"):
        sender.send(bytes(MIB), 0.3)
    assert sender.stats().multicast_bytes == len(b"small")
    release.recv(30)
    cluster.broadcast(sender, [receiver], noise(MIB))


def test_a_cancelled_wait_does_not_keep_the_turn(held):
    cluster, release = held
    receiver = cluster.join()

    async def main():
        options = {"controller": cluster.controller.url, "token": TOKEN, "take_turns": True}
        async with await aio.join("g", size=2, **options) as sender:
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(sender.send(bytes(MIB)), 0.3)
            release.recv(30)
            await sender.send(noise(MIB), timeout=15)

    asyncio.run(main())
    assert receiver.recv(0).data == noise(MIB)
