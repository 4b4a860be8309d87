"""Gives every row of an export the same columns."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from redcap_async.errors import warn
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import DAG, ROW_KEYS, SURVEY_ID


class Columns:
    """REDCap leaves the repeat columns out of a batch that has no repeats."""

    def __init__(
        self,
        leading: Sequence[str],
        is_surplus: Callable[[str], bool] = lambda name: False,
        known: Sequence[str] = (),
    ) -> None:
        self._is_surplus = is_surplus
        self.names = list(known)
        self._leading = list(leading)
        self._warned: set[str] = set()
        self._aligned: tuple[Any, list[str]] | None = None

    def align(self, rows: list[Row]) -> list[Row]:
        names = self.names
        if all(list(row) == names for row in rows):
            return rows
        shapes = dict.fromkeys(map(tuple, rows))
        if surplus := {name for shape in shapes for name in filter(self._is_surplus, shape)}:
            rows = [{k: v for k, v in row.items() if k not in surplus} for row in rows]
            shapes = dict.fromkeys(map(tuple, rows))
        for shape in shapes:
            self._include(shape)
        if not names and self._leading[0] in self.names:
            self._include(self._leading)
        for shape in shapes:
            self._check(shape)
        if list(shapes) == [tuple(self.names)]:
            return rows
        blank = dict.fromkeys(self.names, "")
        return [blank | row for row in rows]

    def align_table(self, table: Any) -> Any:
        from redcap_async.formats.columns import with_columns

        if self._aligned and self._aligned[1] is self.names and table.schema == self._aligned[0]:
            return table
        self.align([dict.fromkeys(table.column_names, "")])
        table = with_columns(table, self.names)
        self._aligned = table.schema, self.names
        return table

    def _include(self, shape: Iterable[str]) -> None:
        """Each new column goes after the one that it followed."""
        names, present = list(self.names), set(self.names)
        previous = None
        for name in shape:
            if name not in present:
                at_end = previous is None or previous == names[-1]
                names.insert(len(names) if at_end else names.index(str(previous)) + 1, name)
            previous = name
        self.names = names

    def _check(self, shape: Sequence[str]) -> None:
        absent = set(self.names) - {*shape, *ROW_KEYS, DAG, SURVEY_ID} - self._warned
        if absent:
            self._warned |= absent
            warn(
                f"Some batches came without {', '.join(sorted(absent))}, and are blank there. "
                "The project's fields or the user's rights may have changed during the export."
            )
