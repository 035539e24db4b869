"""Sizes and link rates as people type and read them."""

import argparse
import contextlib

from shufflecast import settings

UNSHAPED = "unshaped"


class UnitError(ValueError, argparse.ArgumentTypeError):
    """A size or rate cannot be read. As a flag's ``type``, argparse prints the message."""


def size(value: str | int) -> int:
    """Bytes from a number or from text such as ``200MB`` or ``64KiB``."""
    try:
        return settings.parse_size(value)
    except ValueError as error:
        raise UnitError(str(error)) from None


def rate(value: str | float | None) -> int | None:
    """Bits a second from a number or from text such as ``1Gbit``; None for ``unshaped``."""
    if value is None or value == UNSHAPED:
        return None
    with contextlib.suppress(ValueError):
        if (bits := round(settings.parse_rate(value))) >= 8000:
            return bits
    raise UnitError(f"{value!r} is not a link rate: write 8kbit or more, or {UNSHAPED}")


def count(text: str) -> int:
    """A whole number of one or more."""
    if not text.isdecimal() or int(text) < 1:
        raise UnitError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def share(text: str) -> float:
    """A share between 0 and 1 from ``0.01`` or ``1%``."""
    try:
        amount = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        amount = -1
    if not 0 <= amount <= 1:
        raise UnitError(f"{text!r} is not a share: write it like 1% or 0.01")
    return amount


def format_size(amount: int) -> str:
    """``amount`` bytes in the unit that it was most likely typed in."""
    if amount >= 10**9 and amount % 10**8 == 0:
        return f"{amount / 10**9:g} GB"
    for unit, scale in (("MB", 10**6), ("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if amount and amount % scale == 0:
            return f"{amount // scale} {unit}"
    return f"{amount} B"


def format_rate(bits: float | None) -> str:
    """A link rate for a heading."""
    if bits is None:
        return UNSHAPED
    return f"{bits / 1e9:g} Gbit/s" if bits >= 1e9 else f"{bits / 1e6:g} Mbit/s"
