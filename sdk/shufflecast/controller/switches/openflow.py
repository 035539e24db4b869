"""The controller's blocking view of the switches, whose state lives on a thread of its own."""

from __future__ import annotations

import asyncio
import socket
import threading
from collections.abc import Callable, Coroutine
from typing import Any

from shufflecast.controller.driver import FabricStatus, Listeners, SwitchDriver
from shufflecast.controller.switches.reconciler import Switches
from shufflecast.errors import ControllerError
from shufflecast.fabric import Fabric


class OpenFlowDriver(SwitchDriver):
    """Programs the ToRs of `fabric`, whichever side makes the connection."""

    name = "openflow"

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._switches: Switches | None = None
        self._generation: int | None = None

    def fence(self, generation: int) -> None:
        # Scaled, so that it is ahead of any that controllers without etcd have counted up to.
        self._generation = (generation << 16) % 2**64

    def start(
        self,
        listeners: Listeners,
        failed_relays: frozenset[int],
        report: Callable[[FabricStatus], None],
    ) -> None:
        listener = self._listen()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_forever, name="shufflecast-openflow", daemon=True
        )
        self._thread.start()
        self._switches = Switches(self._fabric, failed_relays, report, self._generation)
        self._run(self._switches.serve(listener, listeners))

    def update(self, changed: Listeners) -> None:
        self._run(self._started().set_listeners(changed))

    def relays(self, host: str) -> frozenset[int]:
        server, switches = self._fabric.locate(host), self._switches
        return switches.routing.relays(server.tor) if server and switches else frozenset()

    def fail_relay(self, tor: int) -> None:
        self._run(self._started().fail(self._fabric.topology.check(tor)))

    def restore_relay(self, tor: int) -> None:
        self._run(self._started().restore(self._fabric.topology.check(tor)))

    def stop(self) -> None:
        switches, self._switches = self._switches, None
        if switches:
            self._run(switches.close())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _listen(self) -> socket.socket | None:
        if all(switch.connect for switch in self._fabric.switches):
            return None
        try:
            return socket.create_server(self._fabric.listen)
        except OSError as error:
            host, port = self._fabric.listen
            raise ControllerError(
                f"cannot listen for switches on {host}:{port}: {error.strerror}; "
                "check `listen` in the fabric file"
            ) from None

    def _started(self) -> Switches:
        if self._switches is None:
            raise ControllerError("this controller is not in charge of the switches")
        return self._switches

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()
