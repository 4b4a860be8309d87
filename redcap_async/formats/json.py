"""JSON in: whole documents, and arrays of rows a piece at a time."""

import codecs
import json
import re
from decimal import Decimal
from typing import Any

import orjson

from redcap_async.errors import InputError, LimitError, warn
from redcap_async.formats.base import MAX_CELL, Row, cell_too_long

_SURROGATE = re.compile("[\ud800-\udfff]")
_BIG_INTEGER = re.compile(rb"\d{19}")
_GAP = re.compile(r"\s*(,?)\s*")
_DAMAGED = "Invalid bytes were replaced with U+FFFD. The stored text is not valid UTF-8."


def load_json(data: bytes) -> Any:
    """One whole document. Its integers are exact, which those past 64 bits are not in orjson."""
    try:
        if not _BIG_INTEGER.search(data):
            return orjson.loads(data)
    except orjson.JSONDecodeError as error:
        _check_depth(error)
    try:
        value = json.loads(data.decode("utf-8-sig", "surrogateescape"), strict=False)
    except RecursionError:
        raise _too_deep() from None
    except json.JSONDecodeError:
        raise InputError("The JSON is cut short or malformed.") from None
    except ValueError:
        raise _too_long() from None
    mended = _mend(value)
    if mended != value:
        warn(_DAMAGED)
    return mended


class JsonParser:
    """An array of objects. Values keep their JSON types; fractions are exact Decimals.

    With `careful`, meant for users' files, an object that repeats a key is refused.
    """

    def __init__(self, *, careful: bool = False) -> None:
        self._careful = careful
        self._decoder = exact_decoder(careful=careful)
        self._pending: list[bytes] = []
        self._size = 0
        self._retry_at = 0
        self._opened = False
        self._count = 0
        self._damaged = False

    def feed(self, data: bytes) -> list[dict[str, Any]]:
        self._pending.append(data)
        self._size += len(data)
        return self._drain() if self._size >= self._retry_at else []

    def close(self) -> list[dict[str, Any]]:
        rows = self._drain()
        if not self._opened or b"".join(self._pending).strip() != b"]":
            raise InputError(
                f"The JSON is cut short or malformed after row {self._count}. "
                "It must be one whole array of objects."
            )
        if self._damaged:
            warn(_DAMAGED)
        return rows

    def _drain(self) -> list[dict[str, Any]]:
        data = b"".join(self._pending)
        if not self._opened:
            data = self._open(data)
        end = data.rfind(b"}") + 1 if self._opened else 0
        rows: list[dict[str, Any]] = []
        if end:
            rows = self._quickly(data, end)
            if not rows:
                rows, end = self._slowly(data[:end])
        rest = data[end:]
        if len(rest) > MAX_CELL:
            raise cell_too_long()
        self._count += len(rows)
        self._pending, self._size = [rest], len(rest)
        # Waiting for twice the bytes keeps one very long row from costing quadratic time.
        self._retry_at = 0 if rows else min(2 * len(rest), MAX_CELL + 1)
        return rows

    def _open(self, data: bytes) -> bytes:
        if codecs.BOM_UTF8.startswith(data):
            return data
        body = data.removeprefix(codecs.BOM_UTF8).lstrip()
        if not body:
            return b""
        if not body.startswith(b"["):
            raise InputError("The JSON must be an array of objects, one for each row.")
        self._opened = True
        return body[1:]

    def _quickly(self, data: bytes, end: int) -> list[dict[str, Any]]:
        """Guess that the last brace ends a row. If it does not, the text cannot parse."""
        if self._careful or data.startswith(b",") != bool(self._count):
            return []
        try:
            rows: list[Any] = orjson.loads(
                b"".join((b"[", memoryview(data)[bool(self._count) : end], b"]"))
            )
        except orjson.JSONDecodeError as error:
            _check_depth(error)
            return []
        if end > MAX_CELL or any(type(row) is not dict for row in rows):
            return []
        return rows if self._finish(rows) else []

    def _slowly(self, data: bytes) -> tuple[list[dict[str, Any]], int]:
        text = data.decode("utf-8", "surrogateescape")
        rows: list[dict[str, Any]] = []
        position = 0
        while gap := _GAP.match(text, position):
            if bool(gap[1]) != bool(self._count or rows):
                break
            try:
                row, end = self._decoder.raw_decode(text, gap.end())
            except RecursionError:
                raise _too_deep() from None
            except json.JSONDecodeError:
                break
            except InputError:
                raise
            except (ValueError, ArithmeticError):
                raise _too_long() from None
            if not isinstance(row, dict):
                raise InputError("The JSON must be an array of objects, one for each row.")
            if end - position > MAX_CELL:
                raise cell_too_long()
            source = text[position:end]
            if "\\ud" in source.lower() or _SURROGATE.search(source):
                mended = _mend(row)
                self._damaged |= mended != row
                row = mended
            rows.append(row)
            position = end
        self._finish(rows)
        return rows, len(text[:position].encode("utf-8", "surrogateescape"))

    def _finish(self, rows: list[dict[str, Any]]) -> bool:
        """Last look at new rows. False asks for the exact, slower parse."""
        return True


class JsonRowParser(JsonParser):
    """Records: REDCap sends instance numbers, and sometimes others, as JSON numbers."""

    def _finish(self, rows: list[dict[str, Any]]) -> bool:
        for row in rows:
            if type(instance := row.get("redcap_repeat_instance")) is int:
                row["redcap_repeat_instance"] = str(instance)
            try:
                "".join(row.values())  # the quickest test that every value is text
            except TypeError:
                if any(type(value) is float for value in row.values()):
                    return False
                row.update(_as_text(row))
        return True


def exact_decoder(*, careful: bool) -> json.JSONDecoder:
    hook = _without_repeats if careful else None
    return json.JSONDecoder(parse_float=Decimal, strict=False, object_pairs_hook=hook)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    row = dict(pairs)
    if len(row) < len(pairs):
        names = [name for name, _ in pairs]
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"An object has two keys named {twice!r}. Remove or rename one.")
    return row


def _as_text(row: dict[str, Any]) -> Row:
    if any(isinstance(value, dict | list) for value in row.values()):
        raise InputError("A record holds a nested value where text belongs.")
    return {
        name: "" if value is None else str(int(value) if isinstance(value, bool) else value)
        for name, value in row.items()
    }


def _mend(value: Any) -> Any:
    if isinstance(value, str):
        return _SURROGATE.sub("\ufffd", value)
    try:
        if isinstance(value, dict):
            return {_mend(name): _mend(item) for name, item in value.items()}
        return [_mend(item) for item in value] if isinstance(value, list) else value
    except RecursionError:
        raise _too_deep() from None


def _check_depth(error: orjson.JSONDecodeError) -> None:
    if "depth" in error.msg or "recursion" in error.msg:
        raise _too_deep() from None


def _too_long() -> LimitError:
    return LimitError(
        "The JSON has a number past the limit of about 4,000 digits. Put it in quotes."
    )


def _too_deep() -> LimitError:
    return LimitError("The JSON is nested past the limit of about 1,000 levels; it is not records.")
