"""Brings a database of format version 1 up to date, in place. Nothing is dropped or renamed."""

from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sa

from redcap_async.dictionary.fields import Dictionary
from redcap_async.formats.key_columns import DAG
from redcap_async.mirror.database.layout import Part
from redcap_async.mirror.database.shapes import columns_of, not_ours, quoted
from redcap_async.mirror.database.state import EVENTS, MISFITS, OWN, RECORDS, RUNS
from redcap_async.values.codebook import describe


class Findings(NamedTuple):
    """What version 1 did not note, read off the instruments' tables."""

    groups: dict[str, str]
    stale: set[str]
    """Records with a retired choice, which it made null, or a code that it left out of misfits."""


def look_through(db: sa.Connection, parts: Sequence[Part], dictionary: Dictionary) -> Findings:
    choices = {name for name in dictionary.columns if describe(name, dictionary).kind == "choice"}
    misfits = db.execute(sa.select(MISFITS.c.record, MISFITS.c.field).distinct())
    found = Findings({}, {record for record, name in misfits if name in choices})
    for part in parts:
        texts = [n for n in part.columns if dictionary.missing_codes and _is_text(n, dictionary)]
        names = [dictionary.id_field, *([DAG] if DAG in part.columns else []), *texts]
        listed = ", ".join(quoted(db, part.columns[name]) for name in names)
        for record, *cells in db.exec_driver_sql(f"SELECT {listed} FROM {quoted(db, part.name)}"):
            if DAG in part.columns and (group := cells.pop(0)):
                found.groups[record] = group
            if not dictionary.missing_codes.isdisjoint(cells):
                found.stale.add(record)
    return found


def add_what_is_new(db: sa.Connection, groups: dict[str, str]) -> None:
    present = columns_of(db, OWN.tables)
    for table in OWN.tables.values():
        if table in (RUNS, EVENTS):
            if sa.inspect(db).has_table(table.name):
                raise not_ours(table.name)
            table.create(db)
            continue
        for column in table.columns:
            if column.name not in present[table.name]:
                kind = column.type.compile(db.dialect)
                db.exec_driver_sql(f"ALTER TABLE {table.name} ADD {column.name} {kind}")
    if groups:
        update = RECORDS.update().where(RECORDS.c.record == sa.bindparam("id"))
        db.execute(update, [{"id": r, "data_access_group": own} for r, own in groups.items()])


def _is_text(name: str, dictionary: Dictionary) -> bool:
    about = describe(name, dictionary)
    return about.kind == "text" and bool(about.missing)
