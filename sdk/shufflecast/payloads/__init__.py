"""Buffers, arrays and objects into bytes and back. Nothing here imports NumPy or torch."""

from shufflecast.payloads.pickling import pickle_apart

__all__ = ["pickle_apart"]
