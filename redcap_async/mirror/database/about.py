"""The tables that explain the others to their reader. All of it blocks."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from redcap_async.dictionary.fields import Dictionary
from redcap_async.formats.key_columns import SURVEY_ID
from redcap_async.mirror.database.layout import Part
from redcap_async.mirror.database.shapes import insert
from redcap_async.mirror.database.state import CHOICES, EVENTS, FIELDS, RUNS, State
from redcap_async.reports import SyncReport
from redcap_async.values.codebook import describe


def write_fields(db: sa.Connection, parts: Sequence[Part], dictionary: Dictionary) -> None:
    """The id is listed for its first table, and the survey identifier for each that has it."""
    fields, choices, listed = list[Any](), list[Any](), set[str]()
    for part in parts:
        for name, own in part.columns.items():
            if name in listed or not (name in dictionary.columns or name == SURVEY_ID):
                continue
            about = describe(name, dictionary)
            code = next(iter(about.choices)) if about.field_type == "checkbox" else None
            fields.append(
                (
                    *(name, about.form or part.form, about.label, about.field_type or "text"),
                    *(part.name, own, about.is_identifier, about.kind, about.field, code),
                )
            )
            choices += [
                (about.field, code, label, code in dictionary.missing_codes)
                for code, label in about.codes.items()
            ]
            if name != SURVEY_ID:
                listed.add(name)
    _replace(db, FIELDS, fields)
    _replace(db, CHOICES, choices)


def write_events(db: sa.Connection, events: Sequence[Any], arms: Sequence[Any]) -> None:
    names = {str(arm["arm_num"]): arm["name"] for arm in arms}
    rows = [
        (event["unique_event_name"], event["event_name"], int(arm), names.get(arm), position)
        for position, event in enumerate(events, 1)
        for arm in [str(event["arm_num"])]
    ]
    _replace(db, EVENTS, rows)


def write_run(db: sa.Connection, state: State, report: SyncReport, warnings: list[str]) -> None:
    counts = map(len, (report.added, report.updated, report.deleted))
    lists = ("\n".join(lines) or None for lines in (report.dropped, warnings))
    row = (state.run, str(state.at.utc), report.reason, *counts, report.misfits, *lists)
    insert(db, RUNS.name, RUNS.columns.keys(), [row])


def _replace(db: sa.Connection, table: sa.Table, rows: list[Any]) -> None:
    db.execute(table.delete())
    insert(db, table.name, table.columns.keys(), rows)
