"""Which table and column each exported column goes to. Pure."""

import hashlib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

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


def parts_of(columns: Sequence[str], dictionary: Dictionary, dialect: str) -> list[Part]:
    keys, forms = keys_among(columns, dictionary), columns_by_form(columns, dictionary)
    step, parts = _MOST_COLUMNS[dialect] - len(keys), []
    for form, own in forms.items():
        for number, start in enumerate(range(0, len(own) or 1, step), 1):
            name = form if number == 1 else f"{form}__{number}"
            is_taken = name.startswith(_RESERVED_TABLES) or (number > 1 and name in forms)
            names = {
                column: _usable(column, dialect, _RESERVED_COLUMNS[dialect])
                for column in (*keys, *own[start : start + step])
            }
            parts.append(Part(_usable(name, dialect, [name] * is_taken), form, names))
    return parts


def _usable(name: str, dialect: str, reserved: Collection[str]) -> str:
    plain = re.sub(r"[^a-z0-9_]", "_", name.lower())
    if plain == name and name not in reserved and len(name) <= _LONGEST_NAME[dialect]:
        return name
    return f"x_{plain[:52]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
