"""Importing and validating records."""

from pathlib import Path
from typing import Literal

from redcap_async.arguments import one_of
from redcap_async.dictionary.values import DateFormat
from redcap_async.endpoints.base import Endpoints
from redcap_async.files.readers.record_files import StrPath
from redcap_async.files.readers.source import RecordSource, Source
from redcap_async.imports import import_run
from redcap_async.imports.import_options import ImportOptions, Overwrite, overwrites
from redcap_async.reports import ImportReport, ProgressCallback, Rejection


class RecordImports(Endpoints):
    async def import_records(
        self,
        source: RecordSource,
        *,
        overwrite: Overwrite = False,
        force_auto_number: bool = False,
        record_type: Literal["flat", "eav"] = "flat",
        date_format: DateFormat = "YMD",
        background_process: bool = False,
        validate: bool = True,
        on_invalid: Literal["raise", "skip"] = "raise",
        encoding: str | None = None,
        sheet: str | int | None = None,
        batch_size: int | None = None,
        checkpoint: StrPath | None = None,
        progress: ProgressCallback | None = None,
    ) -> ImportReport:
        """Save rows, a file or a data frame. Needs API Import, and API Export to validate.

        Raises ImportIncompleteError, whose report says what was saved, unless every record is
        saved or, with `on_invalid="skip"`, rejected. With `checkpoint`, the same call resumes.
        """
        options = ImportOptions(
            overwrite=overwrites(overwrite),
            eav=one_of(record_type, "record_type", "flat", "eav") == "eav",
            date_format=date_format,
            auto_number=bool(force_auto_number),
            background=bool(background_process),
            validate=bool(validate),
            skip_invalid=one_of(on_invalid, "on_invalid", "raise", "skip") == "skip",
            batch_size=batch_size,
        )
        rows = Source(source, encoding=encoding, sheet=sheet)
        journal = None if checkpoint is None else Path(checkpoint)
        return await import_run.run_import(self._api, rows, options, journal, progress)

    async def validate_records(
        self,
        source: RecordSource,
        *,
        overwrite: Overwrite = False,
        record_type: Literal["flat", "eav"] = "flat",
        date_format: DateFormat = "YMD",
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> list[Rejection]:
        """Every problem that `import_records` would find before writing. Needs API Export."""
        options = ImportOptions(
            overwrite=overwrites(overwrite),
            eav=one_of(record_type, "record_type", "flat", "eav") == "eav",
            date_format=date_format,
        )
        rows = Source(source, encoding=encoding, sheet=sheet)
        return await import_run.validate(self._api, rows, options)
