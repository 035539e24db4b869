"""Opens the OpenFlow driver for a fabric file. Only that loads os-ken, the `openflow` extra."""

from __future__ import annotations

import importlib.util
import os

from shufflecast.controller.driver import SwitchDriver
from shufflecast.errors import ControllerError
from shufflecast.fabric import load_fabric

__all__ = ["open_driver"]


def open_driver(path: str | os.PathLike[str]) -> SwitchDriver:
    """The driver for the fabric that this file describes. It listens once it is started."""
    fabric = load_fabric(path)
    if importlib.util.find_spec("os_ken") is None:
        raise ControllerError(
            "a fabric needs os-ken: install the SDK with its openflow extra, or pip install os-ken"
        )
    from shufflecast.controller.switches.openflow import OpenFlowDriver

    return OpenFlowDriver(fabric)
