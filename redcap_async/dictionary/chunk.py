"""The unit in which rows are read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from redcap_async.formats.base import Row


@dataclass(frozen=True, repr=False)
class Chunk:
    """Rows of text, each with its number in the source. They may be the caller's own dicts."""

    numbers: Sequence[int]
    rows: list[Row]
    uniform: bool = False
    """Whether all rows are known to have the same keys in the same order."""
    originals: Sequence[Any] = ()
    """The same rows as the source gave them."""
    _copied: set[int] = field(default_factory=set)

    def own(self, index: int) -> Row:
        """The row, as a copy that may be changed."""
        if index not in self._copied:
            self._copied.add(index)
            self.rows[index] = dict(self.rows[index])
        return self.rows[index]
