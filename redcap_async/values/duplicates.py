"""Finds rows that have the same keys and disagree, without holding the source in memory."""

from collections.abc import Iterator

from redcap_async.formats.key_columns import EVENT, INSTANCE, INSTRUMENT, ROW_KEYS, record_key
from redcap_async.values.chunk import Chunk


class Duplicates:
    """A first reading keeps only hashes of keys. A second compares rows whose key came again."""

    def __init__(self, id_field: str, *, overwrite: bool, eav: bool, events: bool) -> None:
        self._events = events
        self._id = id_field
        self._overwrite = overwrite
        self._eav = eav
        self._seen: set[int] = set()
        self._repeats: dict[int, int] = {}
        self._values: dict[tuple[str, ...], dict[str, tuple[str, int]]] = {}

    @property
    def any(self) -> bool:
        return bool(self._repeats)

    def note(self, chunk: Chunk) -> None:
        for key in map(hash, self._keys(chunk)):
            if key in self._seen:
                self._repeats[key] = self._repeats.get(key, 1) + 1
            self._seen.add(key)

    def conflicts(self, chunk: Chunk) -> Iterator[tuple[int, str, int]]:
        """The row's index, the column, and the number of the row that it contradicts."""
        keys = list(self._keys(chunk))
        if self._repeats.keys().isdisjoint(map(hash, keys)):
            return
        for index, (key, row) in enumerate(zip(keys, chunk.rows, strict=True)):
            if hash(key) not in self._repeats or not key[0] or key[3] == "new":
                continue
            earlier = self._values.setdefault(key, {})
            for name, value in row.items():
                if (value or self._overwrite) and name != self._id and name not in ROW_KEYS:
                    first, number = earlier.setdefault(name, (value, chunk.numbers[index]))
                    if first != value:
                        yield index, name, number
            self._repeats[hash(key)] -= 1
            if not self._repeats[hash(key)]:
                del self._values[key]

    def clear(self) -> None:
        self._seen, self._repeats, self._values = set(), {}, {}

    def _keys(self, chunk: Chunk) -> Iterator[tuple[str, ...]]:
        instruments = chunk.cells(INSTRUMENT)
        instances = [
            "" if instance == "1" and not instrument else instance  # the first needs no number
            for instrument, instance in zip(instruments, chunk.cells(INSTANCE), strict=True)
        ]
        events = chunk.cells(EVENT) if self._events else [""] * len(instances)
        fields = [[next(reversed(row)) for row in chunk.rows]] if self._eav else []
        ids = map(record_key, chunk.cells(self._id))
        return zip(ids, events, instruments, instances, *fields, strict=True)
