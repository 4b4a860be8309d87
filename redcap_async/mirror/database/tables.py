"""Batches of an export, written to the instruments' tables. All of it blocks."""

import hashlib
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import warn
from redcap_async.files.writers.column_typing import Typer
from redcap_async.files.writers.tables import FormEvents, column_type, split_by_form
from redcap_async.formats.columns import Table, bytes_of, in_one_piece, texts_in
from redcap_async.formats.key_columns import EVENT, INSTANCE
from redcap_async.mirror.database.layout import parts_of
from redcap_async.mirror.database.shapes import empty_tables, quoted
from redcap_async.mirror.database.state import CHOICES, FIELDS, MISFITS, RECORDS, delete_where


class SyncedTables:
    """Writes an export's batches to the instruments' tables, and keeps a hash of each record.

    A value that does not fit its column is null there, and is kept in the table of misfits.
    """

    def __init__(
        self, db: sa.Connection, columns: list[str], dictionary: Dictionary, events: FormEvents
    ) -> None:
        self.columns = columns
        self.contents: dict[str, str] = {}
        """A hash of each record that was written."""
        self._db = db
        self._dictionary = dictionary
        self._events = events
        self._parts = parts_of(columns, dictionary, db.dialect.name)
        self._types = {name: column_type(name, dictionary, labels=False) for name in columns}

    def start_afresh(self, ours: Sequence[str] | None) -> list[str]:
        """Returns the tables that are ours now."""
        tables = empty_tables(self._db, self._parts, self._dictionary, ours)
        homes = {n: (p.name, own) for p in reversed(self._parts) for n, own in p.columns.items()}
        known = [c for c in map(self._dictionary.columns.get, self.columns) if c]
        fields = [(c.name, c.form, c.label, c.kind, *homes[c.name], c.is_identifier) for c in known]
        self._insert(FIELDS.name, FIELDS.columns.keys(), fields)
        choices = [(c.field, c.choice_code, c.choice_label) for c in known if c.choice_code]
        choices += [
            (c.name, *pair) for c in known if not c.choice_code for pair in c.choices.items()
        ]
        self._insert(CHOICES.name, CHOICES.columns.keys(), choices)
        return tables

    def remove(self, ids: Sequence[str]) -> None:
        for part in self._parts:
            delete_where(self._db, part.name, part.columns[self._dictionary.id_field], ids)
        for table in (MISFITS, RECORDS):
            delete_where(self._db, table.name, "record", ids)

    def write(self, batch: Table) -> None:
        self._hash(batch)
        for form, text in split_by_form(self._storable(batch), self._dictionary, self._events):
            if not len(text):
                continue
            typer = Typer(map(self._types.__getitem__, text.column_names), "", "null")
            typed = typer.typed_quietly(text)  # misfits go to a table of their own
            values = dict(zip(typed.schema.names, map(self._values, typed.columns), strict=True))
            for part in (part for part in self._parts if part.form == form):
                rows = list(zip(*map(values.__getitem__, part.columns), strict=True))
                self._insert(part.name, list(part.columns.values()), rows)
            keys = [values.get(key) for key in (self._dictionary.id_field, EVENT, INSTANCE)]
            misfits = [
                (*(key and key[row] for key in keys), form, name, value)
                for name, row, value in typer.misfits()
            ]
            self._insert(MISFITS.name, MISFITS.columns.keys(), misfits)

    def _hash(self, batch: Table) -> None:
        """Of the cells that have a value, so that a new, empty field changes no record."""
        pairs = sorted(
            zip(batch.column_names, batch.columns, strict=True), key=lambda pair: pair[0]
        )
        cells = [
            pc.binary_join_element_wise(name, own, "\x1e")
            for name, own in pairs
            if own.null_count < len(own)
        ]
        lines = pc.binary_join_element_wise(*cells, "\x1f", null_handling="skip").cast(pa.binary())
        ids = texts_in(batch, self._dictionary.id_field)
        for record, line in zip(ids, lines.to_pylist(), strict=True):
            earlier = self.contents.get(record, "").encode()
            self.contents[record] = hashlib.blake2b(earlier + line, digest_size=12).hexdigest()

    def _storable(self, batch: Table) -> Table:
        for index, cells in enumerate(batch.columns if self._db.dialect.name != "sqlite" else ()):
            if b"\0" in bytes_of(cells):
                name = batch.column_names[index]
                warn(f"PostgreSQL cannot hold the character NUL, which is U+FFFD in {name}.")
                batch = batch.set_column(index, name, pc.replace_substring(cells, "\0", "\ufffd"))
        return batch

    def _values(self, cells: Any) -> list[Any]:
        kind = cells.type
        if pa.types.is_dictionary(kind):
            cells = in_one_piece(cells).dictionary_decode()
        elif self._db.dialect.name == "sqlite" and pa.types.is_duration(kind):
            cells = cells.cast(pa.duration("s")).cast(pa.int64())
        elif self._db.dialect.name == "sqlite" and pa.types.is_temporal(kind):
            cells = pc.replace_substring(cells.cast(pa.string()), ".000", "")
        values: list[Any] = cells.to_pylist()
        return values

    def _insert(self, table: str, names: Sequence[str], rows: list[Any]) -> None:
        """Straight to the driver, which is several times faster for wide rows."""
        if rows:
            db = self._db
            marks = ", ".join(["?" if db.dialect.paramstyle == "qmark" else "%s"] * len(names))
            columns = ", ".join(quoted(db, name) for name in names)
            db.exec_driver_sql(
                f"INSERT INTO {quoted(db, table)} ({columns}) VALUES ({marks})", rows
            )
