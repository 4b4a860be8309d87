"""What a database has before a reload and after it. Their difference is what the user has lost."""

import re
import sqlite3
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa

from redcap_async.errors import some
from redcap_async.formats.key_columns import DAG, ROW_KEYS, SURVEY_ID
from redcap_async.mirror.database.shapes import columns_of, quoted
from redcap_async.mirror.database.state import FIELDS

_VIEW_USES = """
    WITH RECURSIVE direct AS (
        SELECT ev_class AS viewer, refobjid AS used, refobjsubid AS number
        FROM pg_depend JOIN pg_rewrite r ON r.oid = objid
        WHERE classid = 'pg_rewrite'::regclass AND refclassid = 'pg_class'::regclass
            AND ev_class != refobjid
    ), uses AS (
        SELECT * FROM direct WHERE pg_table_is_visible(used)
        UNION SELECT direct.viewer, uses.used, uses.number
        FROM uses JOIN direct ON direct.used = uses.viewer
    )
    SELECT viewer::regclass::text, relname, coalesce(attname, '')
    FROM uses JOIN pg_class t ON t.oid = used
        LEFT JOIN pg_attribute ON attrelid = used AND attnum = number
"""
_INDEXES = {
    "sqlite": "SELECT name, lower(tbl_name) FROM sqlite_master WHERE type = 'index' AND sql != ''",
    "postgresql": "SELECT indexname, tablename FROM pg_indexes WHERE schemaname = current_schema()",
}


class Place(NamedTuple):
    """A column of a table. With no column, it is the table itself."""

    table: str
    column: str = ""

    def __str__(self) -> str:
        return ".".join(filter(None, self))


@dataclass(frozen=True)
class Inventory:
    """The synced tables at one moment, and the user's things that rest on them."""

    present: set[Place]
    filled: set[Place]
    """The columns of fields and keys that a sync writes. One that stays for a view is not."""
    views: dict[str, set[Place]]
    indexes: set[str]


@dataclass(frozen=True)
class Losses:
    """What a reload took away, for the report, and the same in words."""

    dropped: list[str]
    broken_views: list[str]
    warnings: list[str]


def take_inventory(
    db: sa.Connection, tables: Collection[str], columns: Collection[str]
) -> Inventory:
    """`columns` are the exported ones that the tables are filled with."""
    present = {Place(table, name) for table, own in columns_of(db, tables).items() for name in own}
    filled = set()
    if tables:
        homes = db.execute(sa.select(FIELDS.c.table_name, FIELDS.c.column_name))
        filled = {Place(*home) for home in homes} & present
        keys, in_use = {*ROW_KEYS, DAG, SURVEY_ID} & {*columns}, {place.table for place in filled}
        filled |= {place for place in present if place.column in keys and place.table in in_use}
    listed = db.exec_driver_sql(_INDEXES[db.dialect.name])
    indexes = {name for name, table in listed if table in tables and "_redcap_key_" not in name}
    return Inventory(present, filled, _views(db), indexes)


def losses_between(
    before: Inventory,
    after: Inventory,
    synced: Collection[str],
    retired: Mapping[tuple[str, str], str],
) -> Losses:
    """`synced` are the tables that are written now. `retired` columns made way for another type."""
    columns = (before.present - after.present) | (before.filled - after.filled)
    tables = {place.table for place in columns if place.table not in synced}
    dropped = sorted(
        {
            *map(Place, tables),
            *(c for c in columns if c.table in synced),
            *(Place(*place) for place in retired),
        }
    )
    views = sorted(
        view
        for view, used in before.views.items()
        if any(place in dropped or place.table in tables for place in used)
        or (used and not after.views.get(view))
    )
    homes = {place.column: place.table for place in after.filled - before.filled}
    still_there = after.present | {Place(place.table) for place in after.present}

    def in_words(place: Place) -> str:
        if place in retired:
            return f"{place} (its type changed, so what used it has the empty {retired[place]})"
        if place.column in homes:
            return f"{place} (now in {homes[place.column]})"
        return f"{place} (it stays, empty, for a view)" if place in still_there else str(place)

    warnings = []
    if dropped:
        warnings.append(
            f"These were dropped or moved: {some(list(map(in_words, dropped)), 50)}. That follows "
            "a change to the design, the selection or the token's export rights."
        )
    if views:
        warnings.append(
            f"These views use what was dropped or moved: {some(views, 50)}. Change them."
        )
    if indexes := sorted(before.indexes - after.indexes):
        warnings.append(f"These indexes went with their columns: {some(indexes, 50)}.")
    return Losses(list(map(str, dropped)), views, warnings)


def _views(db: sa.Connection) -> dict[str, set[Place]]:
    views: dict[str, set[Place]] = {}
    if db.dialect.name != "sqlite":
        for view, table, column in db.exec_driver_sql(_VIEW_USES):
            views.setdefault(view, set()).add(Place(table, column))
        return views
    listed = db.exec_driver_sql("SELECT name, sql FROM sqlite_master WHERE type = 'view'").all()
    named = {word for _, statement in listed for word in re.findall(r"\w+", statement.lower())}
    for view, _ in listed:
        # A view that has a column only through * goes on without it.
        reads = _reads_of(db, view)
        views[view] = {place if place.column in named else Place(place.table) for place in reads}
    return views


def _reads_of(db: sa.Connection, view: str) -> set[Place]:
    """SQLite keeps a view only as text, and tells what it reads while it prepares a query."""
    reads = set()

    def note(action: int, table: str, column: str, *_: object) -> int:
        if action == sqlite3.SQLITE_READ:
            reads.add(Place(table.lower(), column))
        return sqlite3.SQLITE_OK

    driver: Any = db.connection.driver_connection
    driver.set_authorizer(note)
    try:
        driver.execute(f"SELECT * FROM {quoted(db, view)} LIMIT 0").close()
    except sqlite3.OperationalError:  # It was broken already.
        reads.clear()
    finally:
        driver.set_authorizer(None)
    return reads
