"""A stored value need not fit today's design. A cell that repeats one is excused its checks."""

from collections.abc import Sequence

from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import ROW_KEYS, record_key
from redcap_async.imports.comparing.comparison import MOST_RECORDS, Comparison
from redcap_async.values.chunk import Cell, Chunk


class Excuses:
    """Finds the cells that are as stored, among those that would be rejected or respelt.

    It fetches only those cells' records and columns, so a source with none costs no request.
    """

    def __init__(self, comparison: Comparison, id_field: str) -> None:
        self._comparison = comparison
        self._id = id_field

    async def among(
        self, chunk: Chunk, cells: Sequence[Cell], *, exactly: bool = False
    ) -> list[Cell]:
        """With `exactly`, a stored value that a program has respelt does not count."""
        by_record: dict[str, list[Cell]] = {}
        for cell in cells:
            if record := chunk.cell(cell.row, self._id):
                by_record.setdefault(record, []).append(cell)
        records, excused = list(by_record), []
        columns: Row = dict.fromkeys((cell.name for cell in cells), "")
        for start in range(0, len(records), MOST_RECORDS):
            some = records[start : start + MOST_RECORDS]
            stored = await self._comparison.fetch(some, [columns])
            for record in some:
                if own := stored.get(record_key(record)):
                    for cell in by_record[record]:
                        keys = {key: chunk.cell(cell.row, key) for key in ROW_KEYS}
                        before = own.rows.get(self._comparison.place_of(keys), {}).get(cell.name)
                        if exactly and cell.text != before:
                            continue
                        if before and self._comparison.is_unedited(cell.name, cell.text, before):
                            excused.append(cell)
                    await self._comparison.pace()
        return excused
