"""Importing and validating records."""

from pathlib import Path
from typing import Any, Literal

from redcap_async.arguments import Names, StrPath, one_of
from redcap_async.endpoints.base import Endpoints
from redcap_async.exports.selection import RawOrLabel
from redcap_async.files.readers.source import RecordSource, Source
from redcap_async.imports import calls
from redcap_async.imports.options import NaValues, Overwrite, options_of
from redcap_async.reports import ImportPreview, ImportReport, ProgressCallback, Rejection
from redcap_async.values.spelling import DateFormat


class RecordImports(Endpoints):
    """The methods that import, validate and preview records. All read a source the same way."""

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
        """Check records, and save them. Needs API Import, and API Export for the checks.

        Warning:
            A value in the source replaces the stored one. With `overwrite=True`, a blank erases it
            too. `preview_import` shows both beforehand. If the source is an export, make it with
            `export_blank_for_gray_form_status=True`, or each form that nobody has opened becomes
            Incomplete.

        Args:
            source: A file's path, an iterable or async iterable of dicts, or a pandas, polars or
                Arrow table. Files may be .csv, .tsv, .txt, .json, .jsonl or .xml, or with the
                `tables` extra, .xlsx, .xls or .parquet.
            overwrite: Let blanks erase stored values. A key that a row lacks never erases.
            force_auto_number: Make new records, with ids that REDCap gives. The project must have
                auto-numbering on.
            record_type: "flat" has a column for each field. "eav" has a row for each value.
            date_format: "DMY" or "MDY", for dates like 01/02/2024.
            background_process: Let REDCap queue the batches. It never says what it then saved.
            validate: False leaves all checks to REDCap, and sends values as they are spelt.
            on_invalid: "skip" leaves out rejected records, and saves the rest.
            encoding: A text file's encoding, if it is not UTF-8 or UTF-16.
            sheet: A workbook's sheet, by name or by number from 0.
            na_values: Text or numbers that mean a blank, such as `["NA", -99]`.
            ignore_columns: Columns to leave out.
            raw_or_label: "label" turns labels back into codes.
            batch_size: Records in a request. None aims at 100,000 values, and at most 4 MB.
            only_changed: Compare with the project first, and send only the cells that differ.
            read_back: Export what was saved afterwards, and raise if it differs.
            checkpoint: A file that notes what is saved, so that the same call can resume.
            progress: Called with a `Progress` as records are saved.

        Returns:
            What became of each record.

        Raises:
            ImportIncompleteError: Not every record was saved, or skipped as you asked. Its `report`
                says which were.
            InputError: The source or a keyword cannot be used. Nothing was sent.
            RedcapError: The server failed or refused before anything was sent.

        Example:
            ```python
            row = {"study_id": 3, "redcap_event_name": "baseline_arm_1", "weight": 70}
            report = await redcap.import_records([row])
            print(report.ids)
            ```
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
        return await calls.run_import(self._api, rows, options, journal, progress)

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
        """Show what an import would add, change and erase. Needs API Export.

        It writes nothing. The other keywords are those of `import_records`.

        Args:
            source: Rows, a file or a data frame, as for `import_records`.

        Returns:
            The new, unchanged and rejected records, and each cell that would change.

        Raises:
            InputError: The source cannot be read, or this token's ids are hashed.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            row = {"study_id": 2, "redcap_event_name": "baseline_arm_1", "pulse": 75}
            for change in (await redcap.preview_import([row])).changed:
                print(change.field, change.old, change.new)
            ```
        """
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
        return await calls.preview(self._api, rows, options, progress)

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
        """Run an import's checks alone. Needs API Export.

        It writes nothing. The other keywords are those of `import_records`.

        Args:
            source: Rows, a file or a data frame, as for `import_records`.

        Returns:
            Each problem, with its row and its cure. The list is empty if there is none.

        Raises:
            InputError: The source cannot be read.
            PermissionDeniedError: The token lacks API Export, so nothing can be checked.
            RedcapError: The server refused, or no usable reply came.
        """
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
        return await calls.validate(self._api, rows, options_of(**reading))
