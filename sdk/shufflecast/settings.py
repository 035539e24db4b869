"""Settings. Each is a keyword argument, else an environment variable, else its default."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from shufflecast.errors import InvalidArgumentError
from shufflecast.membership.protocol import GROUP_PORT

CONTROLLER_PORT = 7600
DEFAULT_CONTROLLER = f"http://127.0.0.1:{CONTROLLER_PORT}"
CONGESTION_CONTROLS = ("auto", "tfmcc")

_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(\S*)\s*", re.IGNORECASE | re.ASCII)
_DECIMAL = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_PREFIXES = _DECIMAL | {f"{prefix}i": 1024**power for power, prefix in enumerate("kmgt", 1)}
_BYTES = ("b", "byte", "bytes")
_SIZE_UNITS = {
    prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", *_BYTES)
}
_RATE_UNITS = {
    prefix + unit + per: scale * bits
    for prefix, scale in _PREFIXES.items()
    for unit, bits in {"": 1, "bit": 1, "bits": 1, "byte": 8, "bytes": 8}.items()
    for per in ("", "/s", "/sec", "ps")
}
# Only its case says what a lone b is. Those who type mb/s mean either, so that stays unknown.
_LONE_B = (
    (re.compile(r"B(?=(/s|/sec|ps)?\s*$)"), "byte"),
    (re.compile(r"(?i:bps)|(?<![mgt])b(?=(/s|/sec)\s*$)"), "bit"),
)
_TIME_UNITS = {
    unit: scale
    for units, scale in {
        ("ms",): 0.001,
        ("", "s", "sec", "secs", "second", "seconds"): 1,
        ("m", "min", "mins", "minute", "minutes"): 60,
        ("h", "hr", "hour", "hours"): 3600,
    }.items()
    for unit in units
}
_PORTS = re.compile(r"\s*([0-9]{1,5})(?:\s*(?:-|:|\.\.|\u2013)\s*([0-9]{1,5}))?\s*")
_FIXED_PORTS = {CONTROLLER_PORT, GROUP_PORT, GROUP_PORT + 1}
_SWITCH = dict.fromkeys(("1", "true", "yes", "on"), True)
_SWITCH |= dict.fromkeys(("0", "false", "no", "off"), False)


def _quantity(value: object, units: Mapping[str, float], kind: str) -> float:
    match = _QUANTITY.fullmatch(str(value))
    if match and match[2].lower() in units:
        amount = float(match[1]) * units[match[2].lower()]
        if math.isfinite(amount):
            return amount
    raise InvalidArgumentError(f"{value!r} is not {kind}")


def parse_rate(text: str | float) -> float:
    """Bits a second, from a number or text such as "900Mbit" or "100MB/s"."""
    spelt = str(text)
    for pattern, unit in _LONE_B:
        spelt = pattern.sub(unit, spelt)
    try:
        return _quantity(spelt, _RATE_UNITS, "a rate")
    except InvalidArgumentError:
        raise InvalidArgumentError(
            f"{text!r} is not a rate in bits a second, such as 900Mbit, or bytes, such as 100MB/s"
        ) from None


def parse_size(text: str | int) -> int:
    """Bytes, from a number or text such as "64MiB" or "200MB"."""
    return round(_quantity(text, _SIZE_UNITS, "a size such as 4096, 200MB or 64MiB"))


def parse_seconds(text: str | float) -> float:
    """Seconds, from a number or text such as "500ms", "1m" or "1h30m"."""
    parts = re.split(r"(?<=[hm])\s*(?=[0-9]+[ms])", str(text))
    return sum(_quantity(part, _TIME_UNITS, "a time such as 30, 500ms or 2m") for part in parts)


def with_port(host: str) -> str:
    """HOST:PORT from a host that may lack the port, which is then the controller's usual one."""
    if host.count(":") > 1 and not host.startswith("["):
        host = f"[{host}]"
    bare = ":" not in host.rpartition("]")[2] and not host.isdigit()
    return f"{host}:{CONTROLLER_PORT}" if bare else host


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
    return tuple(url if "://" in url else _url_of(url) for url in urls)


def _url_of(host_and_path: str) -> str:
    host, slash, path = host_and_path.partition("/")
    return f"http://{with_port(host)}{slash}{path}"


def _ports(value: object) -> tuple[int, ...]:
    ports: set[int] = set()
    if isinstance(value, range) and value.step == 1:
        value = f"{value.start}-{value.stop - 1}"
    for part in str(value).split(","):
        match = _PORTS.fullmatch(part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= 65535:
            raise InvalidArgumentError(f"{value!r} is not a range of ports such as 7610-7699")
        ports.update(range(first, last + 1))
    if ports <= _FIXED_PORTS:
        raise InvalidArgumentError(f"{value!r} leaves no port: 7600 to 7602 have other uses")
    return tuple(sorted(ports - _FIXED_PORTS))


_PARSERS: dict[str, Callable[[Any], object]] = {
    "controller": _urls,
    "token": _text,
    "interface": _text,
    "rate": _within(parse_rate, 1e6, 1e12, "1Mbit to 1000Gbit"),
    "ca_file": _text,
    "encrypt": _switch,
    "backlog": _within(parse_size, 0, 2**48, "0 to 256TiB"),
    "member_timeout": _within(parse_seconds, 1, 1e7, "1 to 10000000 seconds"),
    "congestion": _congestion,
    "fec": _within(_count, 0, 64, "0 to 64"),
    "batching": _switch,
    "socket_buffer": _within(parse_size, 2**16, 2**30, "64KiB to 1GiB"),
    "take_turns": _switch,
    "ports": _ports,
    "mtu": _within(_count, 328, 65536, "328 to 65536 bytes"),
    "ttl": _within(_count, 1, 255, "1 to 255"),
}


def read_setting(name: str, keyword: object = None) -> Any:
    """One checked setting: the keyword, else SHUFFLECAST_<NAME> if it is not empty, else None."""
    source, value = name, keyword
    if value is None:
        source = f"SHUFFLECAST_{name.upper()}"
        value = os.environ.get(source) or None
    try:
        return None if value is None else _PARSERS[name](value)
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"{source}: {error}") from None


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
    ports: tuple[int, ...] = ()
    mtu: int | None = None
    ttl: int = 16

    @classmethod
    def resolve(cls, **keywords: object) -> Settings:
        """Take each keyword that is not None, else SHUFFLECAST_<NAME> if it is not empty."""
        if unknown := keywords.keys() - _PARSERS.keys():
            raise InvalidArgumentError(f"there is no setting {min(unknown)!r}")
        values = {name: read_setting(name, keywords.get(name)) for name in _PARSERS}
        return cls(**{name: value for name, value in values.items() if value is not None})
