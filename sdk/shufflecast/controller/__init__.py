"""The controller: it gives out addresses, ids, keys and leases, and programs the switches."""

from shufflecast.controller.embedded import Controller

__all__ = ["Controller"]
