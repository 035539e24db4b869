import asyncio
import time

import pytest

import shufflecast
from shufflecast import aio
from tests.sdk.conftest import MIB, TOKEN, eventually, noise


def join(cluster, **options):
    return aio.join("g", controller=cluster.controller.url, token=TOKEN, **options)


def test_more_joins_than_a_thread_pool_holds_then_a_broadcast(cluster):
    async def main():
        sender, *receivers = await asyncio.gather(*(join(cluster, size=9) for _ in range(9)))
        data, buffer = noise(2 * MIB), bytearray(2 * MIB)
        _, size, *messages = await asyncio.gather(
            sender.send(data),
            receivers[0].recv_into(buffer),
            *(receiver.recv() for receiver in receivers[1:]),
        )
        assert buffer[:size] == data
        assert [message.data == data for message in messages] == [True] * 7
        assert (sender.stats().multicast_bytes, sender.stats().unicast_bytes) == (len(data), 0)
        await asyncio.gather(*(member.close() for member in (sender, *receivers)))

    asyncio.run(main())


@pytest.mark.parametrize("into", [False, True])
def test_cancelling_recv_at_any_moment_loses_no_message(cluster, into):
    sender = cluster.join()
    sent = [noise(20_000, seed) for seed in range(100)]

    async def receive(receiver):
        if not into:
            return bytes((await receiver.recv()).data)
        buffer = bytearray(20_000)
        return buffer[: await receiver.recv_into(buffer)]

    async def main():
        async with await join(cluster, size=2) as receiver:
            sender.wait_for(2, timeout=30)
            # With pauses, or every call would find a message waiting.
            sending = cluster.pool.submit(
                lambda: [sender.send(m) or time.sleep(0.002) for m in sent]
            )
            received, cancelled = [], 0
            for attempt in range(100_000):
                task = asyncio.create_task(receive(receiver))
                await asyncio.sleep(attempt % 4 / 1000)
                task.cancel()
                try:
                    received.append(await task)
                except asyncio.CancelledError:
                    cancelled += 1
                if len(received) == len(sent):
                    break
            assert received == sent
            assert cancelled
            sending.result()

    asyncio.run(main())


def test_cancelling_send_stops_it_and_frees_the_buffer(cluster):
    receiver = cluster.join()

    async def main():
        async with await join(cluster, size=2, rate="10Mbit") as sender:
            buffer = bytearray(50 * MIB)
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(sender.send(buffer), 0.3)
            buffer.clear()
            await sender.send(b"next", timeout=30)
            assert sender.stats().multicast_bytes < 10 * MIB
            with pytest.raises(shufflecast.DeadlineError):
                await sender.recv(0.05)

    asyncio.run(main())
    assert receiver.recv(0).data == b"next"


def test_a_cancelled_join_leaves_the_group(cluster):
    witness = cluster.join()

    async def main():
        joining = asyncio.create_task(join(cluster, size=3))
        await asyncio.to_thread(witness.wait_for, 2, timeout=30)
        joining.cancel()
        with pytest.raises(asyncio.CancelledError):
            await joining

    asyncio.run(main())
    eventually(lambda: len(witness.members) == 1, timeout=5)
