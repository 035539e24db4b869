"""Three members on one event loop. Each greets the group and hears the other two.

Run it as it is: `python examples/with_asyncio.py`.
"""

import asyncio

import shufflecast
import shufflecast.aio

NAMES = ("red", "green", "blue")


async def member(name: str, url: str) -> None:
    async with await shufflecast.aio.join("greetings", size=len(NAMES), controller=url) as group:
        await group.send(f"hello from {name}".encode(), timeout=30)
        for _ in range(len(NAMES) - 1):
            message = await group.recv(timeout=30)
            print(f"{name} heard: {bytes(message.data).decode()}")


async def main(url: str) -> None:
    await asyncio.gather(*(member(name, url) for name in NAMES))


if __name__ == "__main__":
    with shufflecast.Controller() as controller:
        asyncio.run(main(controller.url))
