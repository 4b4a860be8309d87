"""Exporting records. Each method spells out `ExportOptions`, so that `help` shows every keyword."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from redcap_async.arguments import Moment, Names, StrPath
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import InputError
from redcap_async.exports import destinations
from redcap_async.exports.selection import Delimiter, RawOrLabel, Selection
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.reports import Download, ProgressCallback

if TYPE_CHECKING:
    import pandas
    import pyarrow


class RecordExports(Endpoints):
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
        """The chosen rows, in the project's order, with values exactly as REDCap holds them."""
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
        """The same rows in flat memory: `async with ... as rows: async for row in rows`."""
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
        """Write .csv, .json, .jsonl, .xml (ODM), .parquet or .xlsx. It appears only when whole.

        `escape_formulas` is for .csv, and `on_misfit` (see `export_table`) for .parquet.
        """
        suffix = Path(path).suffix.lower()
        if suffix == ".sqlite":
            raise InputError(
                "There is no download format '.sqlite'. For a database, use sync_records."
            )
        selection = Selection.among(locals())
        target = destinations.Target(suffix, selection, escape_formulas, on_misfit)
        return await destinations.to_file(self._api, Path(path), target)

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
        """An Arrow table, typed by the data dictionary.

        A column with a value that does not fit its type stays text. With `on_misfit="null"`,
        such cells are null, and listed under `misfits` in the column's metadata.
        """
        target = destinations.Target(None, Selection.among(locals()), on_misfit=on_misfit)
        return await destinations.to_table(self._api, target)

    async def export_dataframe(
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
    ) -> "pandas.DataFrame":
        """`export_table` as a pandas frame, with nullable integers and booleans."""
        target = destinations.Target(None, Selection.among(locals()), on_misfit=on_misfit)
        return await destinations.to_frame(self._api, target)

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
        """One such table for each instrument, with its keys and the rows where it applies."""
        target = destinations.Target(None, Selection.among(locals()), on_misfit=on_misfit)
        return await destinations.to_tables(self._api, target)
