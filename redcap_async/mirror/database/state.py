"""The tables that a synced database has for itself, and what it remembers in them.

Format version 2, which only adds to version 1. `_redcap_sync` has one row. `_redcap_records` has,
for each record, hashes of its listed rows and of its content. The manual describes the others.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import NamedTuple

import sqlalchemy as sa

from redcap_async.errors import InputError
from redcap_async.mirror.database.server_clock import Moment

VERSION = 2
OWN = sa.MetaData()


def _texts(*names: str) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text) for name in names]


SYNC = sa.Table(
    "_redcap_sync",
    OWN,
    sa.Column("format_version", sa.Integer, nullable=False),
    sa.Column("run", sa.BigInteger),
    *_texts("server", "project_id", "synced_at_utc", "synced_at_server"),
    *_texts("design", "exported_columns", "own_tables", "synced_at_client"),
)
RECORDS = sa.Table(
    "_redcap_records",
    OWN,
    sa.Column("record", sa.Text, primary_key=True),
    *_texts("places", "content"),
    sa.Column("checked_in_run", sa.BigInteger),
    *_texts("data_access_group"),
    sa.Column("changed_in_run", sa.BigInteger),
)
MISFITS = sa.Table(
    "_redcap_misfits",
    OWN,
    *_texts("record", "event"),
    sa.Column("instance", sa.BigInteger),
    *_texts("instrument", "field", "value"),
    sa.Index("_redcap_misfits_record", "record"),
)
FIELDS = sa.Table(
    "_redcap_fields",
    OWN,
    *_texts("field", "instrument", "label", "type", "table_name", "column_name"),
    sa.Column("identifier", sa.Boolean),
    *_texts("value_type", "choice_field", "choice_code"),
)
CHOICES = sa.Table(
    "_redcap_choices", OWN, *_texts("field", "code", "label"), sa.Column("is_missing", sa.Boolean)
)
EVENTS = sa.Table(
    "_redcap_events",
    OWN,
    *_texts("event", "label"),
    sa.Column("arm", sa.BigInteger),
    *_texts("arm_label"),
    sa.Column("position", sa.BigInteger),
)
RUNS = sa.Table(
    "_redcap_runs",
    OWN,
    sa.Column("run", sa.BigInteger),
    *_texts("synced_at_utc", "reason"),
    *(sa.Column(name, sa.BigInteger) for name in ("added", "updated", "deleted", "misfits")),
    *_texts("dropped", "warnings"),
)


class Known(NamedTuple):
    """What the database remembers of one record, to tell whether it has changed."""

    places: str
    content: str
    checked_in_run: int
    data_access_group: str | None = None
    changed_in_run: int | None = None


@dataclass(frozen=True, kw_only=True)
class State:
    """What the database remembers of its latest run."""

    version: int = VERSION
    run: int
    server: str
    project_id: str
    at: Moment
    design: str
    columns: list[str]
    tables: list[str]


def read_state(db: sa.Connection) -> State | None:
    if not sa.inspect(db).has_table(SYNC.name):
        return None
    rows = db.execute(sa.select(sa.text("*")).select_from(SYNC)).mappings().all()
    version = rows[0].get("format_version") if len(rows) == 1 else None
    if isinstance(version, int) and version > VERSION:
        raise InputError("This database is from a newer redcap-async. Upgrade to sync it.")
    try:
        (row,) = rows
        times = row["synced_at_server"], row.get("synced_at_client")
        local, ours = (datetime.fromisoformat(text) if text else None for text in times)
        return State(
            version=row["format_version"],
            run=row["run"],
            server=row["server"],
            project_id=row["project_id"],
            at=Moment(datetime.fromisoformat(row["synced_at_utc"]), local, ours),
            design=row["design"],
            columns=json.loads(row["exported_columns"]),
            tables=json.loads(row["own_tables"]),
        )
    except (KeyError, TypeError, ValueError, sa.exc.NoSuchColumnError):
        raise InputError(
            "The table _redcap_sync is damaged or is not ours. Sync to another database."
        ) from None


def write_state(db: sa.Connection, state: State) -> None:
    db.execute(SYNC.delete())
    db.execute(
        SYNC.insert().values(
            format_version=VERSION,
            run=state.run,
            server=state.server,
            project_id=state.project_id,
            synced_at_utc=str(state.at.utc),
            synced_at_server=state.at.local and str(state.at.local),
            synced_at_client=str(state.at.ours),
            design=state.design,
            exported_columns=json.dumps(state.columns),
            own_tables=json.dumps(state.tables),
        )
    )


def read_known(db: sa.Connection, version: int) -> dict[str, Known]:
    columns = list(RECORDS.columns)[: 4 if version == 1 else None]
    shared: dict[str, str] = {}  # Most records have the same rows.
    return {
        record: Known(shared.setdefault(places, places), *rest)
        for record, places, *rest in db.execute(sa.select(*columns))
    }


def count_misfits(db: sa.Connection) -> int:
    return db.execute(sa.select(sa.func.count()).select_from(MISFITS)).scalar_one()


def write_known(db: sa.Connection, known: Iterable[tuple[str, Known]]) -> None:
    rows = ({"record": record, **own._asdict()} for record, own in known)
    while some := list(islice(rows, 5000)):
        db.execute(RECORDS.insert(), some)


def delete_where(db: sa.Connection, table: str, column: str, values: Sequence[str]) -> None:
    key = sa.column(column, sa.Text)
    target = sa.table(table, key)
    for start in range(0, len(values), 5000):
        db.execute(target.delete().where(key.in_(values[start : start + 5000])))
