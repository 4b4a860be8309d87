"""Makes the instruments' tables, or changes them in place so that users' views and grants stay."""

import hashlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import sqlalchemy as sa

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError
from redcap_async.formats.key_columns import INSTANCE, ROW_KEYS
from redcap_async.mirror.database.layout import Part, retired_name
from redcap_async.mirror.database.state import MISFITS, OWN, RECORDS
from redcap_async.values.codebook import describe
from redcap_async.values.types import Kind

_TYPES: dict[Kind, Any] = {
    "text": sa.Text(),
    "choice": sa.Text(),
    "integer": sa.BigInteger(),
    "number": sa.Double(),
    "boolean": sa.Boolean(),
    "date": sa.Date(),
    "datetime": sa.DateTime(),
    "time": sa.Time(),
    "duration": sa.Interval().with_variant(sa.BigInteger(), "sqlite"),
}
_COLUMNS = {
    "sqlite": """
        SELECT lower(t.name), c.name FROM sqlite_master t, pragma_table_info(t.name) c
        WHERE t.type = 'table' AND t.rootpage > 0
    """,
    "postgresql": """
        SELECT relname, attname FROM pg_class t JOIN pg_attribute ON attrelid = t.oid
        WHERE relkind = 'r' AND pg_table_is_visible(t.oid) AND attnum > 0 AND NOT attisdropped
    """,
}
_CONSTRAINTS = """
    SELECT relname, (SELECT string_agg(conname, ' ') FROM pg_constraint WHERE conrelid = t.oid)
    FROM pg_class t WHERE relkind = 'r' AND pg_table_is_visible(oid)
"""
_EAGER_FOREIGN_KEYS = """
    SELECT conname, relname FROM pg_constraint JOIN pg_class t ON t.oid = confrelid
    WHERE pg_table_is_visible(t.oid) AND (confdeltype != 'a' OR NOT condeferred)
"""


def quoted(db: sa.Connection, name: str) -> str:
    return db.dialect.identifier_preparer.quote_identifier(name)


def columns_of(db: sa.Connection, tables: Collection[str]) -> dict[str, set[str]]:
    """Return the columns of those of these tables that are there."""
    found: dict[str, set[str]] = {}
    for table, column in db.exec_driver_sql(_COLUMNS[db.dialect.name]):
        if table in tables:
            found.setdefault(table, set()).add(column)
    return found


def insert(db: sa.Connection, table: str, names: Sequence[str], rows: list[Any]) -> None:
    """This goes straight to the driver, which is several times faster for wide rows."""
    if rows:
        marks = ", ".join(["?" if db.dialect.paramstyle == "qmark" else "%s"] * len(names))
        columns = ", ".join(quoted(db, name) for name in names)
        db.exec_driver_sql(f"INSERT INTO {quoted(db, table)} ({columns}) VALUES ({marks})", rows)


def are_all_there(db: sa.Connection, ours: Sequence[str]) -> bool:
    """Refuses to go on where writing to those tables would change one of the user's."""
    if db.dialect.name == "sqlite":
        query = "SELECT lower(name), sql FROM sqlite_master WHERE type = 'table'"
        keys = {row[0]: row[1] for row in db.exec_driver_sql(query)}
    else:
        keys = {name: own or "" for name, own in db.exec_driver_sql(_CONSTRAINTS)}
        for key, table in db.exec_driver_sql(_EAGER_FOREIGN_KEYS):
            if table in (*ours, *OWN.tables):
                raise InputError(
                    f"Your foreign key {key!r} refers to {table!r}, whose rows a sync deletes and "
                    "writes again. Drop it, or make it NO ACTION DEFERRABLE INITIALLY DEFERRED."
                )
        for name in set(ours) - keys.keys():
            if renamed := [other for other, own in keys.items() if _key_name(name) in own]:
                raise InputError(
                    f"The table {name!r} was renamed to {renamed[0]!r}. Rename it back or, to keep "
                    f"it as your own, drop its constraint {_key_name(name)}."
                )
    if foreign := [name for name in ours if name in keys and _key_name(name) not in keys[name]]:
        raise not_ours(foreign[0])
    return keys.keys() >= set(ours)


def not_ours(name: str) -> InputError:
    return InputError(
        f"The database already has a table or view {name!r} that no sync made, and it "
        "was left alone. Rename it, or sync to another database or schema."
    )


class Emptied(NamedTuple):
    """The database, ready for a reload."""

    tables: list[str]
    """Those that are ours now."""
    retired: dict[tuple[str, str], str]
    """Each table and column that made way for one of another type, to its new name."""


def empty_tables(
    db: sa.Connection, parts: Sequence[Part], dictionary: Dictionary, ours: Sequence[str] | None
) -> Emptied:
    """`ours` is None in a database that was never synced."""
    inspector = sa.inspect(db)
    present = {name.lower() for name in (*inspector.get_table_names(), *inspector.get_view_names())}
    needed = [*(part.name for part in parts), *(OWN.tables if ours is None else ())]
    if foreign := sorted(present.intersection(needed).difference(ours or ())):
        raise not_ours(foreign[0])
    OWN.create_all(db)
    kept = []
    retired: dict[tuple[str, str], str] = {}
    for name in (RECORDS.name, MISFITS.name, *present.intersection(ours or ())):
        db.execute(sa.table(name).delete())  # not TRUNCATE, which readers would see
        is_unwanted = name not in (*needed, *OWN.tables)
        if is_unwanted and not _unless_in_use(db, f"DROP TABLE {quoted(db, name)}"):
            kept.append(name)
    for part in parts:
        table = _table_of(part, dictionary)
        if part.name not in present:
            table.create(db)
        elif _shape(db, table) != _stored_shape(db, part.name):
            if db.dialect.name == "sqlite":
                _make_again(db, table)
            else:
                retired |= {(part.name, old): new for old, new in _alter(db, table).items()}
    return Emptied([*(part.name for part in parts), *kept], retired)


def _table_of(part: Part, dictionary: Dictionary) -> sa.Table:
    columns = [
        sa.Column(own, _TYPES[describe(name, dictionary).kind], quote=True)
        for name, own in part.columns.items()
    ]
    keys = [own for name, own in part.columns.items() if name in (dictionary.id_field, *ROW_KEYS)]
    # A row that does not repeat has no instance, and a primary key can hold no null.
    kind = sa.UniqueConstraint if INSTANCE in keys else sa.PrimaryKeyConstraint
    key = kind(*keys, name=_key_name(part.name))
    return sa.Table(part.name, sa.MetaData(), *columns, key, quote=True)


def _key_name(table: str) -> str:
    return f"_redcap_key_{hashlib.sha256(table.encode()).hexdigest()[:16]}"


def _shape(db: sa.Connection, table: sa.Table) -> dict[str, str]:
    return {column.name: column.type.compile(db.dialect) for column in table.columns}


def _stored_shape(db: sa.Connection, name: str) -> dict[str, str]:
    return {c["name"]: c["type"].compile(db.dialect) for c in sa.inspect(db).get_columns(name)}


def _make_again(db: sa.Connection, table: sa.Table) -> None:
    """SQLite's views name a table only as text, so they outlive it. Indexes and triggers do not."""
    query = (
        "SELECT name, sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE "
        "AND type != 'table' AND sql != ''"
    )
    extras = db.exec_driver_sql(query, (table.name,)).all()
    table.drop(db)
    table.create(db)
    for _, statement in extras:
        with suppress(sa.exc.OperationalError):  # An index goes with its column.
            db.exec_driver_sql(statement)


def _alter(db: sa.Connection, table: sa.Table) -> dict[str, str]:
    """A column that is in use can be neither dropped nor retyped, so it stays, empty.

    Return the new name of each that had to make way.
    """
    retired: dict[str, str] = {}
    alter, key = f"ALTER TABLE {quoted(db, table.name)}", _key_of(table)
    old, new = _stored_shape(db, table.name), _shape(db, table)
    inspector = sa.inspect(db)
    old_keys = [own["column_names"] for own in inspector.get_unique_constraints(table.name)]
    old_keys.append(inspector.get_pk_constraint(table.name)["constrained_columns"])
    # A key that stays is left alone, since a foreign key of the user's may rest on it.
    is_rekeyed = key.columns.keys() not in old_keys
    if is_rekeyed:
        db.exec_driver_sql(f"{alter} DROP CONSTRAINT IF EXISTS {quoted(db, _key_name(table.name))}")
        for name in old:
            db.exec_driver_sql(f"{alter} ALTER {quoted(db, name)} DROP NOT NULL")
    for name in old:
        if name not in new:
            _unless_in_use(db, f"{alter} DROP {quoted(db, name)}")
    for name, kind in new.items():
        column = quoted(db, name)
        if old.get(name) == kind:
            continue
        if name in old:
            if _unless_in_use(db, f"{alter} ALTER {column} TYPE {kind} USING NULL"):
                continue
            retired[name] = retired_name(name, {*old, *new, *retired.values()})
            db.exec_driver_sql(f"{alter} RENAME {column} TO {quoted(db, retired[name])}")
        db.exec_driver_sql(f"{alter} ADD {column} {kind}")
    if is_rekeyed:
        db.execute(sa.schema.AddConstraint(key))
    return retired


def _key_of(table: sa.Table) -> Any:
    return next(key for key in table.constraints if key.name)


def _unless_in_use(db: sa.Connection, statement: str) -> bool:
    """Return False if something of the user's, such as a view or a check, is in the way."""
    try:
        with db.begin_nested():
            db.exec_driver_sql(statement)
    except (sa.exc.InternalError, sa.exc.NotSupportedError, sa.exc.ProgrammingError):
        return False
    return True
