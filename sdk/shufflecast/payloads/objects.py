"""An object as one message: its pickle, then each large array's memory.

    "SFOB", version, the number of arrays, the pickle's length      4, 4, 8 and 8 bytes
    each array's length                                             8 bytes each
    the pickle, which holds the small arrays
    each array, at the next multiple of 64 bytes

Numbers are little-endian. The receiver's arrays are views of the message.
"""

from __future__ import annotations

import pickle
import struct
from typing import Any

from shufflecast.errors import InvalidArgumentError
from shufflecast.payloads.memory import address_of, page_aligned
from shufflecast.payloads.pickling import pickle_apart

ALIGNMENT = 64
LARGE = 4096

_MAGIC = b"SFOB"
_VERSION = 1
_HEADER = struct.Struct("<4sIQQ")
_PADDING = memoryview(bytes(ALIGNMENT))


class Parts(list[memoryview]):
    """What travels as one message without being joined."""


def pack(obj: object) -> Parts:
    """Return the parts of the message. Large arrays are among them, uncopied."""
    pieces, arrays = pickle_apart(obj, LARGE)
    length = sum(map(len, pieces))
    head = _HEADER.pack(_MAGIC, _VERSION, len(arrays), length)
    head += struct.pack(f"<{len(arrays)}Q", *map(len, arrays))
    parts, end = Parts([memoryview(head), *pieces]), len(head) + length
    for array in arrays:
        if gap := -end % ALIGNMENT:
            parts.append(_PADDING[:gap])
        parts.append(array)
        end += gap + len(array)
    return parts


def unpack(data: memoryview) -> Any:
    """Return the object. Its large arrays keep `data` alive."""
    spans = locate(data)
    if len(spans) > 1 and (data.readonly or address_of(data) % ALIGNMENT):
        short, data = data, page_aligned(len(data))  # A long message arrives aligned.
        data[:] = short
    stream, *arrays = (data[span] for span in spans)
    return pickle.loads(stream, buffers=arrays)


def locate(data: memoryview) -> list[slice]:
    """Where the pickle lies, and each array. Raises InvalidArgumentError for any other message."""
    problem = "was not sent by send_object"
    if len(data) >= _HEADER.size and data[: len(_MAGIC)] == _MAGIC:
        _, version, count, length = _HEADER.unpack_from(data)
        start = _HEADER.size + 8 * count
        if version != _VERSION:
            problem = f"is an object in format {version}, and this release reads {_VERSION}"
        elif start <= len(data):
            spans = [slice(start, start + length)]
            for size in struct.unpack_from(f"<{count}Q", data, _HEADER.size):
                start = spans[-1].stop + -spans[-1].stop % ALIGNMENT
                spans.append(slice(start, start + size))
            if spans[-1].stop == len(data):
                return spans
    raise InvalidArgumentError(
        f"the next message, of {len(data)} bytes, {problem}; it stays receivable by recv"
    )
