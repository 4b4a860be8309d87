"""Downloads as Parquet files."""

from redcap_async.extras import needs_extra
from redcap_async.files.pages import Page
from redcap_async.files.writers.sinks import Sink
from redcap_async.files.writers.tables import typer_for
from redcap_async.formats.columns import Table, text_schema

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.parquet as pq


class ParquetSink(Sink):
    """The last row can change a column's type, so the text waits in a scratch file."""

    takes_tables = True

    async def write(self, page: Page) -> None:
        await self._hold(page)

    def _begin(self) -> None:
        columns = self._layout.columns
        self._typer = typer_for(columns, self._layout)
        self._text = self._scratch()
        self._stream = pa.ipc.new_stream(self._text, text_schema(columns))

    def _write_table(self, table: Table) -> None:
        for batch in table.to_batches():
            self._typer.survey(batch)
            self._stream.write_batch(batch)

    def _finish(self) -> None:
        self._stream.close()
        self._text.seek(0)
        self._typer.warn()
        schema = self._typer.schema()
        # A dictionary of numbers or dates costs more time than it saves room.
        texts = [f.name for f in schema if f.type == pa.string() or pa.types.is_dictionary(f.type)]
        with pq.ParquetWriter(self._file, schema, use_dictionary=texts) as writer:
            for batch in pa.ipc.open_stream(self._text):
                writer.write_batch(self._typer.convert(batch, schema))
