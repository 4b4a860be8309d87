"""What bulk calls tell their callers. No repr here shows an id or a value."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated


def _counts(report: object, **units: str) -> str:
    """Return a repr with the size of each of these attributes, and what that counts."""
    parts = []
    for name, unit in units.items():
        value = getattr(report, name)
        size = value if isinstance(value, int) else len(value)
        parts.append(
            f"{name}={size} {unit}{'' if size == 1 else 's'}" if unit else f"{name}={value}"
        )
    return f"<{type(report).__name__} {', '.join(parts)}>"


class _AsText:
    """Tells pydantic, and so FastAPI, to give an error as its message."""

    @staticmethod
    def __get_pydantic_core_schema__(source: object, handler: object) -> dict[str, object]:
        return {"type": "any", "serialization": {"type": "to-string", "when_used": "json"}}


@dataclass(frozen=True, kw_only=True, slots=True)
class Progress:
    """How far a bulk call has come.

    Attributes:
        done: Records delivered or saved, or files moved.
        total: How many there are in all, if that is known.
        retries: Requests that were sent again.
        project: The project's name, under `export_projects`.
        waiting: While the rate limit holds the call back, about how many seconds it still will.
            Otherwise 0.
    """

    done: int
    total: int | None
    retries: int = 0
    project: str | None = None
    waiting: float = 0.0


ProgressCallback = Callable[[Progress], object]


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Rejection:
    """One problem with the data.

    Attributes:
        record: The record's id.
        field: The column.
        value: The value at fault.
        message: The cause and the cure.
        row: The line of a text file, the row of a sheet, or else the position counted from 1. None
            if REDCap's message could mean several rows.
    """

    record: str
    field: str
    value: str
    message: str
    row: int | None

    def __repr__(self) -> str:
        return f"<Rejection field={self.field!r} row={self.row}>"


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Change:
    """One cell that differs. All but `row` are text as REDCap exports it, and blank for none.

    Attributes:
        record: The record's id.
        event: The unique event name.
        instrument: The repeating instrument.
        instance: The repeat instance.
        field: The column, so a checkbox's is like `race___2`.
        old: What REDCap holds.
        new: What the source has.
        row: The line of a text file, the row of a sheet, or else the position counted from 1.
    """

    record: str
    event: str
    instrument: str
    instance: str
    field: str
    old: str
    new: str
    row: int

    def __repr__(self) -> str:
        return f"<Change field={self.field!r} row={self.row}>"


@dataclass(frozen=True, kw_only=True, repr=False)
class ImportPreview:
    """What an import would do.

    Attributes:
        new: Ids that the project does not have.
        changed: Each cell that would change, in the records that it has.
        unchanged: Ids with no cell that differs, and none that could not be compared.
        rejected: Each problem. A record that has one is listed nowhere else.
        ignored_columns: Columns that would be left out.
        unreadable_columns: Columns that would be sent, and that this token cannot export to
            compare.
    """

    new: list[str] = dataclasses.field(default_factory=list)
    changed: list[Change] = dataclasses.field(default_factory=list)
    unchanged: list[str] = dataclasses.field(default_factory=list)
    rejected: list[Rejection] = dataclasses.field(default_factory=list)
    ignored_columns: list[str] = dataclasses.field(default_factory=list)
    unreadable_columns: list[str] = dataclasses.field(default_factory=list)

    @property
    def erased(self) -> list[Change]:
        """The changes that would leave a blank where there is a value."""
        return [change for change in self.changed if not change.new]

    def __repr__(self) -> str:
        return _counts(
            self,
            new="record",
            changed="cell",
            erased="cell",
            unchanged="record",
            rejected="problem",
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class ImportReport:
    """What became of each record. One that is listed nowhere was not sent.

    Attributes:
        ids: Records with every row saved; under auto-numbering, their new ids.
        auto_ids: The id that was sent, to the id that REDCap gave.
        rejected: Each problem that kept a record from being saved.
        unknown: Ids, as sent, that may or may not have been saved.
        partial: Ids, as sent, with some rows saved and others not.
        submitted: Ids handed to a background import, which never says what it saved.
        ignored_columns: Columns that were left out: row numbers, `ignore_columns`, and what cannot
            be imported.
        unchanged: With `only_changed`, ids that were not sent because REDCap already has their
            values.
        candidates: Each unknown auto-numbered id, to the records that have appeared with the same
            values.
        mismatched: With `read_back`, each cell that REDCap does not hold as it was sent.
    """

    ids: list[str] = dataclasses.field(default_factory=list)
    auto_ids: dict[str, str] = dataclasses.field(default_factory=dict)
    rejected: list[Rejection] = dataclasses.field(default_factory=list)
    unknown: list[str] = dataclasses.field(default_factory=list)
    partial: list[str] = dataclasses.field(default_factory=list)
    submitted: list[str] = dataclasses.field(default_factory=list)
    ignored_columns: list[str] = dataclasses.field(default_factory=list)
    unchanged: list[str] = dataclasses.field(default_factory=list)
    candidates: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    mismatched: list[Change] = dataclasses.field(default_factory=list)

    @property
    def count(self) -> int:
        """The number of records saved. Ids that differ only in case are one record."""
        return len({record.lower() for record in self.ids})

    def __repr__(self) -> str:
        # In a plain import, "submitted=0 records" would read as a failure.
        rare = {name: "record" for name in ("submitted", "unchanged") if getattr(self, name)}
        return _counts(
            self, count="record", rejected="problem", unknown="record", partial="record", **rare
        )


@dataclass(frozen=True, kw_only=True, slots=True)
class Download:
    """A finished file of records.

    Attributes:
        path: Where it is.
        records: How many records it holds.
        rows: How many rows they take.
    """

    path: Path
    records: int
    rows: int


@dataclass(frozen=True, kw_only=True, repr=False)
class ExportReport:
    """Which projects were exported, or which records of one project could not be.

    Attributes:
        exported: Each finished project's file, by name.
        failed: Each other project's error, by name.
        missing: Ids that the server lists but does not send.
        unseen: For each backup that lacks something, what its token cannot see.
    """

    exported: dict[str, Download] = dataclasses.field(default_factory=dict)
    failed: dict[str, Annotated[Exception, _AsText]] = dataclasses.field(default_factory=dict)
    missing: list[str] = dataclasses.field(default_factory=list)
    unseen: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return _counts(self, exported="project", failed="project", missing="record")


@dataclass(frozen=True, kw_only=True, repr=False)
class SyncReport:
    """The records whose content a sync changed. A renamed one is deleted and added.

    Attributes:
        added: Ids that are new in the database.
        updated: Ids with a value that changed.
        deleted: Ids that are gone.
        full: Whether every record was fetched again.
        reason: Why that was, in words. None if only changes were fetched.
        dropped: Each table, and each `table.column`, that was dropped, moved or retired.
        broken_views: Your views that used any of those.
        misfits: How many values the database has in `_redcap_misfits`.
    """

    added: list[str] = dataclasses.field(default_factory=list)
    updated: list[str] = dataclasses.field(default_factory=list)
    deleted: list[str] = dataclasses.field(default_factory=list)
    full: bool = False
    # Programs that compare reports were written before these.
    reason: str | None = dataclasses.field(default=None, compare=False)
    dropped: list[str] = dataclasses.field(default_factory=list, compare=False)
    broken_views: list[str] = dataclasses.field(default_factory=list, compare=False)
    misfits: int = dataclasses.field(default=0, compare=False)

    def __repr__(self) -> str:
        return _counts(
            self,
            added="record",
            updated="record",
            deleted="record",
            full="",
            dropped="name",
            misfits="cell",
        )


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Attachment:
    """One file's place in the project. The keys are text, and blank for none.

    Attributes:
        record: The record's id. It is blank where a whole field failed.
        field: The file field.
        event: The unique event name.
        instance: The repeat instance.
        path: The file on disk, if there is one.
        reason: Why it was skipped, or why it failed.
    """

    record: str
    field: str
    event: str = ""
    instance: str = ""
    path: Path | None = None
    reason: str = ""

    def __repr__(self) -> str:
        return f"<Attachment field={self.field}>"


@dataclass(frozen=True, kw_only=True, repr=False)
class AttachmentReport:
    """What became of each file.

    Attributes:
        saved: The files that were moved.
        skipped: Those that did not need to be, each with its `reason`.
        failed: Those that could not be, each with its `reason`.
    """

    saved: list[Attachment] = dataclasses.field(default_factory=list)
    skipped: list[Attachment] = dataclasses.field(default_factory=list)
    failed: list[Attachment] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        return _counts(self, saved="file", skipped="file", failed="file")


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class NotRestored:
    """Something that a restored project lacks.

    Attributes:
        record: The record's id. It is blank for what belongs to no one record.
        field: The column, or a path in the File Repository.
        reason: Why it is lacking.
        event: The unique event name, or a blank.
        instance: The repeat instance, or a blank.
    """

    record: str
    field: str
    reason: str
    event: str = ""
    instance: str = ""

    def __repr__(self) -> str:
        return f"<NotRestored field={self.field}>" if self.record else "<NotRestored>"


@dataclass(frozen=True, kw_only=True, repr=False)
class RestoreReport:
    """What a project holds of its backup, as it was read back.

    Attributes:
        records: The ids.
        files: How many attachments and files of the File Repository.
        not_restored: Each value or file that it lacks. Calculated fields are REDCap's own work.
    """

    records: list[str] = dataclasses.field(default_factory=list)
    files: int = 0
    not_restored: list[NotRestored] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        return _counts(self, records="record", files="file", not_restored="item")
