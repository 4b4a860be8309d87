"""Records that have been fetched, and wait to be written."""

import hashlib
from collections.abc import Collection, Iterator
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from redcap_async.errors import storage_errors
from redcap_async.files.pages import Page
from redcap_async.formats.columns import Table, text_schema, texts_in
from redcap_async.formats.key_columns import DAG
from redcap_async.transport.tasks import in_thread


class Staged:
    """Owns a temporary copy of an export, and knows a hash and the group of each record in it.

    The database is not touched until all is here, so it is never locked for a slow server.
    """

    def __init__(
        self, file: IO[bytes], fetched: list[str], hidden: Collection[str], id_field: str
    ) -> None:
        """It starts `file` afresh. The `hidden` columns were fetched, and are not to be stored."""
        self.columns = [name for name in fetched if name not in hidden]
        self.contents: dict[str, str] = {}
        self.groups: dict[str, str] = {}
        self._id = id_field
        self._file = file
        file.seek(0)
        file.truncate()
        self._stream = pa.ipc.new_stream(file, text_schema(fetched))

    async def write(self, page: Page) -> None:
        await in_thread(self._write, await page.table())

    def batches(self) -> Iterator[Table]:
        """Yield what was written, hidden columns too. This blocks, and may be done again."""
        self._file.seek(0)
        for batch in pa.ipc.open_stream(self._file) if self.contents else ():
            yield pa.Table.from_batches([batch])

    def _write(self, batch: Table) -> None:
        with storage_errors("A temporary copy of the records"):
            self._stream.write_table(batch)
        ids = texts_in(batch, self._id)
        self.groups |= {
            r: group for r, group in zip(ids, texts_in(batch, DAG), strict=True) if group
        }
        for record, line in zip(ids, self._lines(batch), strict=True):
            earlier = self.contents.get(record, "").encode()
            self.contents[record] = hashlib.blake2b(earlier + line, digest_size=12).hexdigest()

    def _lines(self, batch: Table) -> list[bytes]:
        """Only cells that have a value count, so that a new, empty field changes no record."""
        columns = dict(zip(batch.column_names, batch.columns, strict=True))
        cells = [
            pc.binary_replace_slice(columns[name], 0, 0, f"{name}\x1e")
            for name in sorted(self.columns)
            if columns[name].null_count < len(batch)
        ]
        lines = pc.binary_join_element_wise(*cells, "\x1f", null_handling="skip")
        return list(lines.cast(pa.binary()).to_pylist())
