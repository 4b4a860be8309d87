"""What bulk calls tell their callers. No repr here shows an id or a value."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True, slots=True)
class Progress:
    """How far a bulk call has come."""

    done: int
    """Records delivered, or saved."""
    total: int | None
    """Records in all, when that is known."""
    retries: int = 0
    project: str | None = None
    """The project's name, under `export_projects`."""


ProgressCallback = Callable[[Progress], object]


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Rejection:
    """One problem with the data. `message` gives the cause and the cure."""

    record: str
    field: str
    value: str
    message: str
    row: int | None
    """The line of a text file, the row of a sheet, or else the position counted from 1."""

    def __repr__(self) -> str:
        return f"<Rejection row={self.row}>"


@dataclass(frozen=True, kw_only=True, repr=False)
class ImportReport:
    """What became of each record. One that is listed nowhere was not sent."""

    ids: list[str] = dataclasses.field(default_factory=list)
    """Records with every row saved; under auto-numbering, their new ids."""
    auto_ids: dict[str, str] = dataclasses.field(default_factory=dict)
    """The id that was sent, to the id that REDCap gave."""
    rejected: list[Rejection] = dataclasses.field(default_factory=list)
    unknown: list[str] = dataclasses.field(default_factory=list)
    """Ids, as sent, that may or may not have been saved."""
    partial: list[str] = dataclasses.field(default_factory=list)
    """Ids, as sent, with some rows saved and others not."""
    submitted: list[str] = dataclasses.field(default_factory=list)
    """Ids handed to a background import, which never says what it saved."""
    ignored_columns: list[str] = dataclasses.field(default_factory=list)
    """Columns that were left out: row numbers, `ignore_columns`, and what cannot be imported."""
    # For the command's advice.
    _was_finished: bool = dataclasses.field(default=False, compare=False)
    _skipping_helps: bool = dataclasses.field(default=False, compare=False)

    @property
    def count(self) -> int:
        """The number of records saved. Ids that differ only in case are one record."""
        return len({record.lower() for record in self.ids})

    def __repr__(self) -> str:
        return (
            f"<ImportReport count={self.count} rejected={len(self.rejected)} "
            f"unknown={len(self.unknown)} partial={len(self.partial)} "
            f"submitted={len(self.submitted)}>"
        )


@dataclass(frozen=True, kw_only=True, slots=True)
class Download:
    """A finished file of records."""

    path: Path
    records: int
    rows: int


@dataclass(frozen=True, kw_only=True, repr=False)
class ExportReport:
    """Which projects were exported, or which records of one project could not be."""

    exported: dict[str, Download] = dataclasses.field(default_factory=dict)
    failed: dict[str, Exception] = dataclasses.field(default_factory=dict)
    missing: list[str] = dataclasses.field(default_factory=list)
    """Ids that the server lists but does not send."""

    def __repr__(self) -> str:
        return (
            f"<ExportReport exported={len(self.exported)} failed={len(self.failed)} "
            f"missing={len(self.missing)}>"
        )
