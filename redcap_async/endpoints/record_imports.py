"""Importing and validating records."""

from pathlib import Path
from typing import Any, Literal

from redcap_async.arguments import Names, StrPath, one_of
from redcap_async.dictionary.values import DateFormat
from redcap_async.endpoints.base import Endpoints
from redcap_async.exports.selection import RawOrLabel
from redcap_async.files.readers.source import RecordSource, Source
from redcap_async.imports import import_start
from redcap_async.imports.import_options import NaValues, Overwrite, options_of
from redcap_async.imports.preview import preview
from redcap_async.reports import ImportPreview, ImportReport, ProgressCallback, Rejection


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
        na_values: NaValues | None = None,
        ignore_columns: Names | None = None,
        raw_or_label: RawOrLabel = "raw",
        batch_size: int | None = None,
        only_changed: bool = False,
        read_back: bool = False,
        checkpoint: StrPath | None = None,
        progress: ProgressCallback | None = None,
    ) -> ImportReport:
        """Save rows, a file or a data frame. Needs API Import, and API Export to validate.

        Raises ImportIncompleteError, whose report says what was saved, unless every record is
        saved or, with `on_invalid="skip"`, rejected. With `checkpoint`, the same call resumes.
        """
        options = options_of(
            overwrite=overwrite,
            record_type=record_type,
            date_format=date_format,
            na_values=na_values,
            ignore_columns=ignore_columns,
            raw_or_label=raw_or_label,
            auto_number=bool(force_auto_number),
            background=bool(background_process),
            validate=bool(validate),
            skip_invalid=one_of(on_invalid, "on_invalid", "raise", "skip") == "skip",
            batch_size=batch_size,
            only_changed=bool(only_changed),
            read_back=bool(read_back),
        )
        rows = Source(source, encoding=encoding, sheet=sheet)
        journal = None if checkpoint is None else Path(checkpoint)
        return await import_start.run_import(self._api, rows, options, journal, progress)

    async def preview_import(
        self,
        source: RecordSource,
        *,
        overwrite: Overwrite = False,
        force_auto_number: bool = False,
        record_type: Literal["flat", "eav"] = "flat",
        date_format: DateFormat = "YMD",
        validate: bool = True,
        encoding: str | None = None,
        sheet: str | int | None = None,
        na_values: NaValues | None = None,
        ignore_columns: Names | None = None,
        raw_or_label: RawOrLabel = "raw",
        batch_size: int | None = None,
        progress: ProgressCallback | None = None,
    ) -> ImportPreview:
        """What `import_records` would add, change and erase. Needs API Export."""
        options = options_of(
            overwrite=overwrite,
            record_type=record_type,
            date_format=date_format,
            na_values=na_values,
            ignore_columns=ignore_columns,
            raw_or_label=raw_or_label,
            auto_number=bool(force_auto_number),
            validate=bool(validate),
            batch_size=batch_size,
            only_changed=True,
        )
        rows = Source(source, encoding=encoding, sheet=sheet)
        return await preview(self._api, rows, options, progress)

    async def validate_records(
        self,
        source: RecordSource,
        *,
        overwrite: Overwrite = False,
        record_type: Literal["flat", "eav"] = "flat",
        date_format: DateFormat = "YMD",
        encoding: str | None = None,
        sheet: str | int | None = None,
        na_values: NaValues | None = None,
        ignore_columns: Names | None = None,
        raw_or_label: RawOrLabel = "raw",
    ) -> list[Rejection]:
        """Every problem that `import_records` would find before writing. Needs API Export."""
        report = await self._check_records(
            source,
            overwrite=overwrite,
            record_type=record_type,
            date_format=date_format,
            encoding=encoding,
            sheet=sheet,
            na_values=na_values,
            ignore_columns=ignore_columns,
            raw_or_label=raw_or_label,
        )
        return report.rejected

    async def _check_records(
        self, source: RecordSource, *, encoding: str | None, sheet: str | int | None, **reading: Any
    ) -> ImportReport:
        """With the columns that would be left out, which the command's dry run shows."""
        rows = Source(source, encoding=encoding, sheet=sheet)
        return await import_start.validate(self._api, rows, options_of(**reading))
