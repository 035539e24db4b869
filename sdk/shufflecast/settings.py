"""Settings. Each is a keyword argument, else an environment variable, else its default."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from shufflecast.errors import InvalidArgumentError

DEFAULT_CONTROLLER = "http://127.0.0.1:7600"
CONGESTION_CONTROLS = ("auto", "tfmcc")

_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(\S*)\s*", re.IGNORECASE | re.ASCII)
_DECIMAL = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_RATE_UNITS = {
    prefix + unit: scale
    for prefix, scale in _DECIMAL.items()
    for unit in ("", "bit", "bit/s", "bps")
}
_SIZE_UNITS = {prefix + unit: scale for prefix, scale in _DECIMAL.items() for unit in ("", "b")}
_SIZE_UNITS |= {f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)}
_SWITCH = dict.fromkeys(("1", "true", "yes", "on"), True)
_SWITCH |= dict.fromkeys(("0", "false", "no", "off"), False)


def _quantity(value: object, units: Mapping[str, int], kind: str) -> float:
    match = _QUANTITY.fullmatch(str(value))
    if match and match[2].lower() in units:
        amount = float(match[1]) * units[match[2].lower()]
        if math.isfinite(amount):
            return amount
    raise InvalidArgumentError(f"{value!r} is not {kind}")


def parse_rate(text: str | float) -> float:
    """Bits a second, from a number or text such as "900Mbit"."""
    units = {} if "Bps" in str(text) else _RATE_UNITS  # that would be bytes
    return _quantity(text, units, "a rate in bits a second, such as 900Mbit or 10Gbit")


def parse_size(text: str | int) -> int:
    """Bytes, from a number or text such as "64MiB" or "200MB"."""
    return round(_quantity(text, _SIZE_UNITS, "a size such as 4096, 200MB or 64MiB"))


def _seconds(value: object) -> float:
    return _quantity(value, {"": 1, "s": 1}, "a number of seconds")


def _count(value: object) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,9}\s*", str(value)):
        raise InvalidArgumentError(f"{value!r} is not a whole number")
    return int(str(value))


def _within(parse: Callable[[Any], float], low: float, high: float, span: str) -> Any:
    def check(value: object) -> float:
        amount = parse(value)
        if not low <= amount <= high:
            raise InvalidArgumentError(f"{value!r} is outside {span}")
        return amount

    return check


def _switch(value: object) -> bool:
    try:
        return _SWITCH[str(value).strip().lower()]
    except KeyError:
        raise InvalidArgumentError(f"{value!r} is neither 1 (on) nor 0 (off)") from None


def _congestion(value: object) -> str:
    name = str(value).strip().lower()
    if name not in CONGESTION_CONTROLS:
        raise InvalidArgumentError(f"{value!r} is not one of {', '.join(CONGESTION_CONTROLS)}")
    return name


def _text(value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InvalidArgumentError(f"expected text, not {type(value).__name__}")
    return os.fsdecode(value).strip()


def _urls(value: object) -> tuple[str, ...]:
    parts = value if isinstance(value, list | tuple) else _text(value).split(",")
    urls = [url for url in map(_text, parts) if url]
    if not urls:
        raise InvalidArgumentError("no URL is given")
    return tuple(url if "://" in url else f"http://{url}" for url in urls)


_PARSERS: dict[str, Callable[[Any], object]] = {
    "controller": _urls,
    "token": _text,
    "interface": _text,
    "rate": _within(parse_rate, 1e6, 1e12, "1Mbit to 1000Gbit"),
    "ca_file": _text,
    "encrypt": _switch,
    "backlog": _within(parse_size, 0, 2**48, "0 to 256TiB"),
    "member_timeout": _within(_seconds, 1, 1e7, "1 to 10000000 seconds"),
    "congestion": _congestion,
    "fec": _within(_count, 0, 64, "0 to 64"),
    "batching": _switch,
    "socket_buffer": _within(parse_size, 2**16, 2**30, "64KiB to 1GiB"),
    "take_turns": _switch,
}


@dataclass(frozen=True)
class Settings:
    """Checked values. docs/settings.md says what each one does."""

    controller: tuple[str, ...] = (DEFAULT_CONTROLLER,)
    token: str | None = field(default=None, repr=False)
    interface: str | None = None
    rate: float | None = None
    ca_file: str | None = None
    encrypt: bool = False
    backlog: int = 80 * 2**20
    member_timeout: float = 30.0
    congestion: str = "auto"
    fec: int = 0
    batching: bool = True
    socket_buffer: int = 4 * 2**20
    take_turns: bool = False

    @classmethod
    def resolve(cls, **keywords: object) -> Settings:
        """Take each keyword that is not None, else SHUFFLECAST_<NAME> if it is not empty."""
        if unknown := keywords.keys() - _PARSERS.keys():
            raise InvalidArgumentError(f"there is no setting {min(unknown)!r}")
        values: dict[str, Any] = {}
        for name, parse in _PARSERS.items():
            source, value = name, keywords.get(name)
            if value is None:
                source = f"SHUFFLECAST_{name.upper()}"
                value = os.environ.get(source) or None
            if value is not None:
                try:
                    values[name] = parse(value)
                except InvalidArgumentError as error:
                    raise InvalidArgumentError(f"{source}: {error}") from None
        return cls(**values)
