"""How a checkpoint recognises a row: three hashes of 8 bytes each.

The first is of the row as the source gave it, which a change of the design leaves alone. The
second is of the row as it is sent, which saving the file again in other spellings leaves alone.
Either shows that a row is the same. The third is of its keys, and survives a correction.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import orjson

from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import ROW_KEYS

KEY_SIZE = 8
SIZE = 3 * KEY_SIZE
_AS_TEXT = orjson.OPT_PASSTHROUGH_DATACLASS | orjson.OPT_PASSTHROUGH_DATETIME


def hashes_of(key: str, sent: bytes, row: Row, original: Mapping[str, Any], *, eav: bool) -> bytes:
    try:
        given = orjson.dumps(dict(original), default=str, option=_AS_TEXT)
    except TypeError:  # such as a number past 64 bits
        given = sent
    keys = [key, *(row.get(name, "") for name in ROW_KEYS)]
    if eav and row:
        keys.append(next(reversed(row)))  # The field is part of an EAV row's place.
    parts = given, sent, orjson.dumps(keys)
    return b"".join(hashlib.blake2b(part, digest_size=KEY_SIZE).digest() for part in parts)


def is_same_row(one: bytes, other: bytes) -> bool:
    return (
        one[:KEY_SIZE] == other[:KEY_SIZE] or one[KEY_SIZE:-KEY_SIZE] == other[KEY_SIZE:-KEY_SIZE]
    )


def key_of(hashes: bytes) -> bytes:
    return hashes[-KEY_SIZE:]
