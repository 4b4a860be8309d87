"""Makes the instruments' tables, or changes them in place so that users' views and grants stay."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, warn
from redcap_async.files.writers.tables import column_type
from redcap_async.formats.key_columns import INSTANCE, ROW_KEYS
from redcap_async.mirror.database.layout import Part
from redcap_async.mirror.database.state import OWN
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
        raise _not_ours(foreign[0])
    return keys.keys() >= set(ours)


def _not_ours(name: str) -> InputError:
    return InputError(
        f"The database already has a table or view {name!r} that no sync made, and it "
        "was left alone. Rename it, or sync to another database or schema."
    )


def empty_tables(
    db: sa.Connection, parts: Sequence[Part], dictionary: Dictionary, ours: Sequence[str] | None
) -> list[str]:
    """`ours` is None in a database that was never synced. Returns the tables that are ours now."""
    inspector = sa.inspect(db)
    present = {name.lower() for name in (*inspector.get_table_names(), *inspector.get_view_names())}
    needed = [*(part.name for part in parts), *(OWN.tables if ours is None else ())]
    if foreign := sorted(present.intersection(needed).difference(ours or ())):
        raise _not_ours(foreign[0])
    OWN.create_all(db)
    kept = []
    for name in (*OWN.tables, *present.intersection(ours or ())):
        db.execute(sa.table(name).delete())  # not TRUNCATE, which readers would see
        is_unwanted = name not in (*needed, *OWN.tables)
        if is_unwanted and not _try_dropping(db, f"DROP TABLE {quoted(db, name)}", name):
            kept.append(name)
    for part in parts:
        table = _table_of(part, dictionary)
        if part.name not in present:
            table.create(db)
        elif _shape(db, table) != _stored_shape(db, part.name):
            (_make_again if db.dialect.name == "sqlite" else _alter)(db, table)
    return [*(part.name for part in parts), *kept]


def _table_of(part: Part, dictionary: Dictionary) -> sa.Table:
    columns = [
        sa.Column(own, _TYPES[column_type(name, dictionary, labels=False).kind], quote=True)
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
    views = db.exec_driver_sql("SELECT name, sql FROM sqlite_master WHERE type = 'view'").all()
    gone = _stored_shape(db, table.name).keys() - table.columns.keys()
    for name, statement in views:
        if table.name in (words := set(re.findall(r"\w+", statement.lower()))) and gone & words:
            warn(f"Your view {name!r} uses {min(gone & words)}, which is gone. Change the view.")
    table.drop(db)
    table.create(db)
    for name, statement in extras:
        try:
            db.exec_driver_sql(statement)
        except sa.exc.OperationalError:
            warn(f"Your index {name!r} used a column that is gone, and went with it.")


def _alter(db: sa.Connection, table: sa.Table) -> None:
    alter = f"ALTER TABLE {quoted(db, table.name)}"
    old, new = _stored_shape(db, table.name), _shape(db, table)
    db.exec_driver_sql(f"{alter} DROP CONSTRAINT IF EXISTS {quoted(db, _key_name(table.name))}")
    for name in old:
        db.exec_driver_sql(f"{alter} ALTER {quoted(db, name)} DROP NOT NULL")
        if name not in new:
            _try_dropping(db, f"{alter} DROP {quoted(db, name)}", f"{table.name}.{name}")
    for name, kind in new.items():
        if name not in old:
            db.exec_driver_sql(f"{alter} ADD {quoted(db, name)} {kind}")
        elif old[name] != kind:
            db.exec_driver_sql(f"{alter} ALTER {quoted(db, name)} TYPE {kind} USING NULL")
    for key in table.constraints:
        if key.name:
            db.execute(sa.schema.AddConstraint(key))


def _try_dropping(db: sa.Connection, statement: str, what: str) -> bool:
    if db.dialect.name == "sqlite":
        db.exec_driver_sql(statement)
        return True
    try:
        with db.begin_nested():
            db.exec_driver_sql(statement)
    except sa.exc.InternalError:  # something depends on it
        warn(f"{what} is no longer synced. It stays, empty, because a view of yours uses it.")
        return False
    return True
