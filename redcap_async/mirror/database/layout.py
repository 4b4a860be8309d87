"""Which table and column each exported column goes to. Pure."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from redcap_async.dictionary.fields import Dictionary
from redcap_async.files.writers.tables import columns_by_form, keys_among

# PostgreSQL allows 1,600, but a row must also fit a page of 8 KB.
_MOST_COLUMNS = {"sqlite": 1990, "postgresql": 300}
_LONGEST_NAME = {"sqlite": 1000, "postgresql": 63}
_RESERVED_TABLES = ("sqlite_", "pg_", "_redcap_")
_RESERVED_COLUMNS = {
    "sqlite": (),
    "postgresql": ("ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"),
}


@dataclass(frozen=True)
class Part:
    """One table: an instrument, or some columns of a wide one."""

    name: str
    form: str
    columns: dict[str, str]
    """Each exported column, keys first, to its name in the table."""


def parts_of(
    columns: Sequence[str],
    dictionary: Dictionary,
    dialect: str,
    present: Mapping[str, Collection[str]],
) -> list[Part]:
    """`present` has the columns of the tables that are there. Each stays in the one that has it."""
    keys, forms = keys_among(columns, dictionary), columns_by_form(columns, dictionary)
    names = {name: _usable(name, dialect, _RESERVED_COLUMNS[dialect]) for name in columns}
    room, parts = _MOST_COLUMNS[dialect] - len(keys), []
    # A table that is not named for a form may be a later part of any.
    later_parts = sum(name not in forms for name in present)
    for form, own in forms.items():
        # An earlier run may have needed more tables than the columns do now.
        last = len(own) // room + 1 + later_parts
        tables = [_table_name(form, number, forms, dialect) for number in range(1, last + 1)]
        homes = _homes([names[name] for name in own], tables, present, room)
        for table in tables:
            held = [name for name in own if homes[names[name]] == table]
            if held or table == tables[0]:
                parts.append(Part(table, form, {name: names[name] for name in (*keys, *held)}))
    return parts


def _homes(
    columns: list[str], tables: list[str], present: Mapping[str, Collection[str]], room: int
) -> dict[str, str]:
    """Return each column's table. A new one goes to the first that has room."""
    homes: dict[str, str] = {}
    free = {}
    for table in tables:
        staying = [name for name in columns if name in present.get(table, ()) and name not in homes]
        homes |= dict.fromkeys(staying, table)
        free[table] = room - len(staying)
    for name in columns:
        if name not in homes:
            homes[name] = next(table for table in tables if free[table] > 0)
            free[homes[name]] -= 1
    return homes


def _table_name(form: str, number: int, forms: Collection[str], dialect: str) -> str:
    name = form if number == 1 else f"{form}__{number}"
    is_taken = name.startswith(_RESERVED_TABLES) or (number > 1 and name in forms)
    return _usable(name, dialect, [name] if is_taken else [])


def retired_name(column: str, taken: Collection[str]) -> str:
    names = (f"{column[:48]}__retired{number if number > 1 else ''}" for number in count(1))
    return next(name for name in names if name not in taken)


def _usable(name: str, dialect: str, reserved: Collection[str]) -> str:
    plain = re.sub(r"[^a-z0-9_]", "_", name.lower())
    if plain == name and name not in reserved and len(name) <= _LONGEST_NAME[dialect]:
        return name
    return f"x_{plain[:52]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
