"""Sizes and link rates as people type and read them."""

import argparse
import re

_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_QUANTITY = r"(\d+(?:\.\d+)?)\s*([kmg]i?)?"
UNSHAPED = "unshaped"


class UnitError(ValueError, argparse.ArgumentTypeError):
    """A size or rate cannot be read. As a flag's ``type``, argparse prints the message."""


def _quantity(value: str | float, suffix: str) -> int | None:
    if not isinstance(value, str):
        return round(value)
    match = re.fullmatch(_QUANTITY + suffix, value.strip().lower())
    return round(float(match[1]) * _PREFIXES[match[2] or ""]) if match else None


def size(value: str | int) -> int:
    """Bytes from a number or from text such as ``200MB`` or ``64KiB``."""
    amount = _quantity(value, "b?")
    if amount is None or amount < 0:
        raise UnitError(f"{value!r} is not a size: write it like 200MB or 64KiB")
    return amount


def rate(value: str | float | None) -> int | None:
    """Bits a second from a number or from text such as ``1Gbit``; None for ``unshaped``."""
    if value is None or value == UNSHAPED:
        return None
    amount = _quantity(value, "(?:bit(?:/s)?)?")
    if amount is None or amount < 8000:
        raise UnitError(f"{value!r} is not a link rate: write 8kbit or more, or {UNSHAPED}")
    return amount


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
