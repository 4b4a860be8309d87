"""Exporting records. Each method spells out `ExportOptions`, so that `help` shows every keyword."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from redcap_async.arguments import Moment, Names, StrPath
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import InputError, warn
from redcap_async.exports import destinations
from redcap_async.exports.selection import Delimiter, RawOrLabel, Selection
from redcap_async.files.writers.dataframes import Codes
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.reports import Download, ProgressCallback

if TYPE_CHECKING:
    import pandas
    import pyarrow


class RecordExports(Endpoints):
    """The methods that export records as rows, streams, files, tables and frames."""

    async def export_records(
        self,
        *,
        records: Names | None = None,
        fields: Names | None = None,
        forms: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        date_begin: Moment | None = None,
        date_end: Moment | None = None,
        record_type: Literal["flat", "eav"] = "flat",
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        combine_checkbox_options: bool = False,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_blank_for_gray_form_status: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
        batch_size: int | None = None,
        wire: Literal["json", "csv"] | None = None,
        progress: ProgressCallback | None = None,
    ) -> list[dict[str, str]]:
        """Export records as a list of rows. Needs API Export.

        Where a list is expected, a bare string is one name. None selects everything. An empty list
        selects no records, or for `fields` and `forms` only the key columns.

        Warning:
            If you will import this export again, pass `export_blank_for_gray_form_status=True`.
            Otherwise each form that nobody has opened is saved as Incomplete.

        Args:
            records: Only these ids. An id that the project lacks is skipped.
            fields: Only these fields, beside any `forms`. The id, event and repeat columns always
                come too.
            forms: Only these instruments, beside any `fields`.
            events: Only these unique event names.
            filter_logic: Only the rows that match this REDCap logic, such as `[age] > 30`.
            date_begin: Only records changed at or after this date or time, in the server's time
                zone.
            date_end: Only records changed up to this time. A bare date includes its whole day.
            record_type: "flat" has a column for each field. "eav" has a row for each value.
            raw_or_label: "label" gives labels in place of codes.
            raw_or_label_headers: "label" gives labels in place of field names. A label that comes
                again is numbered, as in `Complete? (2)`.
            export_checkbox_labels: With labels, give a ticked box its choice's label, not
                "Checked".
            combine_checkbox_options: Give one column for a checkbox field, not one for each choice.
            export_survey_fields: Add survey identifiers and timestamps.
            export_data_access_groups: Add each record's group.
            export_blank_for_gray_form_status: Give a form that was never opened a blank status, not
                "0".
            decimal_character: Write every number with this decimal mark.
            csv_delimiter: The delimiter of a downloaded CSV file: one of `,;|^` or "tab".
            batch_size: Records in a request, up to 899. None aims at 180,000 cells.
            wire: "json" or "csv" fixes how the records travel. None picks the cheaper that is
                exact.
            progress: Called with a `Progress` as records arrive.

        Returns:
            The rows in the project's order. Every value is text, exactly as REDCap holds it.

        Raises:
            InputError: A keyword's value cannot be used, such as malformed `filter_logic`.
            ExportIncompleteError: The server lists records that it does not send.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            rows = await redcap.export_records(forms="vitals", filter_logic="[pulse] > 70")
            print(rows[0]["weight"])
            ```
        """
        return await destinations.to_list(self._api, Selection.among(locals()))

    def stream_records(
        self,
        *,
        records: Names | None = None,
        fields: Names | None = None,
        forms: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        date_begin: Moment | None = None,
        date_end: Moment | None = None,
        record_type: Literal["flat", "eav"] = "flat",
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        combine_checkbox_options: bool = False,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_blank_for_gray_form_status: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
        batch_size: int | None = None,
        wire: Literal["json", "csv"] | None = None,
        progress: ProgressCallback | None = None,
    ) -> AbstractAsyncContextManager[AsyncIterator[dict[str, str]]]:
        """Read records row by row, without holding them all. Needs API Export.

        The keywords are those of `export_records`.

        Warning:
            If you will import this export again, pass `export_blank_for_gray_form_status=True`.
            Otherwise each form that nobody has opened is saved as Incomplete.

        Returns:
            A stream of the same rows. Open it with `async with`, and read it with `async for`. You
            may stop at any time.

        Raises:
            InputError: A keyword's value cannot be used, such as malformed `filter_logic`.
            ExportIncompleteError: The server lists records that it does not send.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            async with redcap.stream_records(fields="pulse") as rows:
                async for row in rows:
                    print(row["study_id"], row["pulse"])
            ```
        """
        return destinations.to_stream(self._api, Selection.among(locals()))

    async def download_records(
        self,
        path: StrPath,
        *,
        escape_formulas: bool = False,
        on_misfit: OnMisfit = "text",
        records: Names | None = None,
        fields: Names | None = None,
        forms: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        date_begin: Moment | None = None,
        date_end: Moment | None = None,
        record_type: Literal["flat", "eav"] = "flat",
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        combine_checkbox_options: bool = False,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_blank_for_gray_form_status: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
        batch_size: int | None = None,
        wire: Literal["json", "csv"] | None = None,
        progress: ProgressCallback | None = None,
    ) -> Download:
        """Export records to a file. Needs API Export.

        The file appears only when it is whole, and then replaces any file of that name. The other
        keywords are those of `export_records`.

        Warning:
            If you will import this export again, pass `export_blank_for_gray_form_status=True`.
            Otherwise each form that nobody has opened is saved as Incomplete.

        Args:
            path: Its extension picks the format: .csv, .json, .jsonl or .xml (ODM), or with the
                `tables` extra, .parquet or .xlsx.
            escape_formulas: In a .csv, put `'` before text that a spreadsheet would run.
            on_misfit: For .parquet, as in `export_table`.

        Returns:
            The path, and the numbers of records and rows.

        Raises:
            InputError: A keyword's value cannot be used, such as malformed `filter_logic`.
            ExportIncompleteError: The server lists records that it does not send.
            StorageError: The file could not be written.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            done = await redcap.download_records("study.csv")
            print(done.records, done.rows)
            ```
        """
        suffix = Path(path).suffix.lower()
        if suffix == ".sqlite":
            raise InputError(
                "There is no download format '.sqlite'. For a database, use sync_records."
            )
        selection = Selection.among(locals())
        target = destinations.Target(suffix, selection, escape_formulas, on_misfit)
        done = await destinations.to_file(self._api, Path(path), target)
        if selection.records and not done.records:
            warn(
                f"{done.path.name} has no rows: none of the records that were asked for matched. "
                "Check the ids, and any filter."
            )
        return done

    async def export_table(
        self,
        *,
        on_misfit: OnMisfit = "text",
        records: Names | None = None,
        fields: Names | None = None,
        forms: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        date_begin: Moment | None = None,
        date_end: Moment | None = None,
        record_type: Literal["flat", "eav"] = "flat",
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        combine_checkbox_options: bool = False,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_blank_for_gray_form_status: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
        batch_size: int | None = None,
        wire: Literal["json", "csv"] | None = None,
        progress: ProgressCallback | None = None,
    ) -> "pyarrow.Table":
        """Export records as a typed Arrow table. Needs API Export, and the `tables` extra.

        The other keywords are those of `export_records`. EAV and label headers are refused.

        Warning:
            If you will import this export again, pass `export_blank_for_gray_form_status=True`.
            Otherwise each form that nobody has opened is saved as Incomplete.

        Args:
            on_misfit: What to do if a value does not fit its column's type. "text" keeps the column
                as text, with a warning. "null" makes the cell null, and lists it under `misfits` in
                the column's metadata.

        Returns:
            A table whose types come from the data dictionary. Blanks are null.

        Raises:
            InputError: A keyword's value cannot be used, such as malformed `filter_logic`.
            ExportIncompleteError: The server lists records that it does not send.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            table = await redcap.export_table(fields="weight")
            print(table["weight"].to_pylist())
            ```
        """
        target = destinations.Target(None, Selection.among(locals()), on_misfit=on_misfit)
        return await destinations.to_table(self._api, target)

    async def export_dataframe(
        self,
        *,
        codes: Codes = "text",
        on_misfit: OnMisfit = "text",
        records: Names | None = None,
        fields: Names | None = None,
        forms: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        date_begin: Moment | None = None,
        date_end: Moment | None = None,
        record_type: Literal["flat", "eav"] = "flat",
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        combine_checkbox_options: bool = False,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_blank_for_gray_form_status: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
        batch_size: int | None = None,
        wire: Literal["json", "csv"] | None = None,
        progress: ProgressCallback | None = None,
    ) -> "pandas.DataFrame":
        """Export records as a typed pandas frame. Needs API Export, and the `pandas` extra.

        The other keywords are those of `export_records`. EAV and label headers are refused.

        Warning:
            If you will import this export again, pass `export_blank_for_gray_form_status=True`.
            Otherwise each form that nobody has opened is saved as Incomplete.

        Args:
            codes: With "number", a column whose codes are all plain integers has integer
                categories, so that `frame.sex == 1` finds its rows, as in PyCap. Any other stays
                text, with a warning if one of its codes looks like a number. With "text", compare
                with `"1"`.
            on_misfit: As in `export_table`.

        Returns:
            A frame with nullable integers and booleans, datetimes, and categories for choices.

        Raises:
            InputError: A keyword's value cannot be used, such as malformed `filter_logic`.
            ExportIncompleteError: The server lists records that it does not send.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            frame = await redcap.export_dataframe(forms="vitals")
            print(frame["pulse"].mean())
            ```
        """
        target = destinations.Target(None, Selection.among(locals()), on_misfit=on_misfit)
        return await destinations.to_frame(self._api, target, codes)

    async def export_tables(
        self,
        *,
        on_misfit: OnMisfit = "text",
        records: Names | None = None,
        fields: Names | None = None,
        forms: Names | None = None,
        events: Names | None = None,
        filter_logic: str | None = None,
        date_begin: Moment | None = None,
        date_end: Moment | None = None,
        record_type: Literal["flat", "eav"] = "flat",
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        combine_checkbox_options: bool = False,
        export_survey_fields: bool = False,
        export_data_access_groups: bool = False,
        export_blank_for_gray_form_status: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
        batch_size: int | None = None,
        wire: Literal["json", "csv"] | None = None,
        progress: ProgressCallback | None = None,
    ) -> dict[str, "pyarrow.Table"]:
        """Export a typed Arrow table for each instrument. Needs API Export, and the `tables` extra.

        The other keywords are those of `export_records`. EAV and label headers are refused.

        Warning:
            If you will import this export again, pass `export_blank_for_gray_form_status=True`.
            Otherwise each form that nobody has opened is saved as Incomplete.

        Args:
            on_misfit: As in `export_table`.

        Returns:
            The tables by instrument. Each has the key columns, and the rows where it applies.

        Raises:
            InputError: A keyword's value cannot be used, such as malformed `filter_logic`.
            ExportIncompleteError: The server lists records that it does not send.
            RedcapError: The server refused, or no usable reply came.
        """
        target = destinations.Target(None, Selection.among(locals()), on_misfit=on_misfit)
        return await destinations.to_tables(self._api, target)
