"""How a checkpoint recognises a row: three hashes of 8 bytes each.

The first is of the row as the source gave it, which a change of the design leaves alone. The
second is of the row as it is sent, which saving the file again in other spellings leaves alone.
Either shows that a row is the same, if it is read with the same options. The third is of its keys,
and survives a correction.
"""

import hashlib
from collections.abc import Mapping
from datetime import time, timedelta
from typing import Any

import orjson

from redcap_async.formats.base import Row
from redcap_async.formats.cells import Formatted
from redcap_async.formats.key_columns import ROW_KEYS

KEY_SIZE = 8
SIZE = 3 * KEY_SIZE
_AS_TEXT = orjson.OPT_PASSTHROUGH_DATACLASS | orjson.OPT_PASSTHROUGH_DATETIME


def hashes_of(key: str, sent: bytes, row: Row, original: Mapping[str, Any], *, eav: bool) -> bytes:
    try:
        given = orjson.dumps(dict(original), default=_as_given, option=_AS_TEXT)
    except TypeError:  # such as a number past 64 bits
        given = sent
    keys = [key, *(row.get(name, "") for name in ROW_KEYS)]
    if eav and row:
        keys.append(next(reversed(row)))  # The field is part of an EAV row's place.
    parts = given, sent, orjson.dumps(keys)
    return b"".join(hashlib.blake2b(part, digest_size=KEY_SIZE).digest() for part in parts)


def is_given_alike(one: bytes, other: bytes) -> bool:
    return one[:KEY_SIZE] == other[:KEY_SIZE]


def is_sent_alike(one: bytes, other: bytes) -> bool:
    return one[KEY_SIZE:-KEY_SIZE] == other[KEY_SIZE:-KEY_SIZE]


def _as_given(cell: object) -> object:
    """Stored hashes have a time or a truth value as its value, and not as its sheet shows it."""
    if isinstance(cell, Formatted) and isinstance(cell.value, bool | time | timedelta):
        return cell.value if isinstance(cell.value, bool) else str(cell.value)
    return str(cell)


def key_of(hashes: bytes) -> bytes:
    return hashes[-KEY_SIZE:]
