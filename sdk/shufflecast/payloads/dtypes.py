"""One name for a type of element, whichever protocol tells of it: the one that NumPy prints."""

from __future__ import annotations

import functools
import re
import sys
from typing import Any

from shufflecast.errors import InvalidBufferError

_FOREIGN = ">" if sys.byteorder == "little" else "<"
_NUMBERS = {"i": "int", "u": "uint", "f": "float", "c": "complex"}
_TIMES = {"M": "datetime64", "m": "timedelta64"}
_FORMATS = {"i": "bhilqn", "u": "BHILQN", "f": "efdg", "b": "?", "c": ("Zf", "Zd", "Zg")}
_KINDS = {code: kind for kind, codes in _FORMATS.items() for code in codes}
_DLPACK_SIZED = {0: "int", 1: "uint", 2: "float", 4: "bfloat", 5: "complex"}
_DLPACK_FLOAT8 = (
    "e3m4",
    "e4m3",
    "e4m3b11fnuz",
    "e4m3fn",
    "e4m3fnuz",
    "e5m2",
    "e5m2fnuz",
    "e8m0fnu",
)
_DLPACK_NAMED = {6: "bool"} | {n: f"float8_{name}" for n, name in enumerate(_DLPACK_FLOAT8, 7)}

_NOT_DATA = "the buffer holds Python objects, not data: use send_object and recv_object"


@functools.lru_cache(256)
def of_numpy(dtype: Any) -> str:
    if dtype.hasobject:
        raise InvalidBufferError(_NOT_DATA)
    return str(dtype)


@functools.lru_cache(256)
def of_format(text: str, itemsize: int) -> str:
    """From the buffer protocol's format."""
    if "O" in "".join(text.split(":")[::2]):
        raise InvalidBufferError(_NOT_DATA)
    if kind := _KINDS.get(text.lstrip("@=<>!")):
        return _name(text.replace("!", ">")[0], kind, itemsize)
    return text


def of_interface(typestr: str, fields: object) -> tuple[str, int]:
    """From the `typestr` and `descr` of NumPy's interface. Returns an element's size too."""
    if re.search(r"'[<>|=]?O\d*'[,)]", f"{typestr!r},{fields}"):
        raise InvalidBufferError(_NOT_DATA)
    match = re.fullmatch(r"([<>|=])([biufcmMSUV])(\d+)(\[\w+\])?", typestr)
    if not match:
        raise InvalidBufferError(f"elements of type {typestr!r} are not plain data")
    order, kind, count, unit = match.groups("")
    if kind in _TIMES and order != _FOREIGN:
        return _TIMES[kind] + unit, int(count)
    return _name(order, kind, int(count)) + unit, int(count) * (4 if kind == "U" else 1)


def of_dlpack(code: int, bits: int, lanes: int) -> str:
    name = _DLPACK_NAMED.get(code) or f"{_DLPACK_SIZED.get(code, f'dlpack{code}_')}{bits}"
    return name if lanes == 1 else f"{name}x{lanes}"


def _name(order: str, kind: str, size: int) -> str:
    if kind == "b":
        return "bool"
    if kind in _NUMBERS and (order != _FOREIGN or size == 1):
        return f"{_NUMBERS[kind]}{8 * size}"
    return f"{order}{kind}{size}"
