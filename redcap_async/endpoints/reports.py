"""Saved reports."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, aclosing
from typing import TYPE_CHECKING, Literal

from redcap_async.arguments import Name, name_of, one_of
from redcap_async.bulk.streams import Stream
from redcap_async.endpoints.base import Endpoints
from redcap_async.exports.csv_reports import csv_report
from redcap_async.exports.destinations import Target, rows_to_table
from redcap_async.exports.selection import Delimiter, RawOrLabel, Selection, delimiter_of, is_label
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import reading
from redcap_async.transport.tasks import load

if TYPE_CHECKING:
    import pyarrow


class Reports(Endpoints):
    """The methods that export a saved report, as rows, a table or a stream."""

    async def export_report(
        self,
        report_id: Name,
        *,
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
    ) -> list[dict[str, str]]:
        """Export a saved report, in one request. Needs API Export.

        Args:
            report_id: The number beside the report in REDCap's list of reports.
            raw_or_label: "label" gives labels in place of codes.
            raw_or_label_headers: "label" gives labels in place of field names.
            export_checkbox_labels: With labels, give a ticked box its choice's label, not
                "Checked".
            decimal_character: Write every number with this decimal mark.
            csv_delimiter: The delimiter on the wire, with label headers. It does not change the
                rows.

        Returns:
            The report's rows, with every value as text.

        Raises:
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            rows = await redcap.export_report(1, raw_or_label="label")
            ```
        """
        async with self.stream_report(
            report_id,
            raw_or_label=raw_or_label,
            raw_or_label_headers=raw_or_label_headers,
            export_checkbox_labels=export_checkbox_labels,
            decimal_character=decimal_character,
            csv_delimiter=csv_delimiter,
        ) as rows:
            return [row async for row in rows]

    async def export_report_table(
        self,
        report_id: Name,
        *,
        raw_or_label: RawOrLabel = "raw",
        on_misfit: OnMisfit = "text",
    ) -> "pyarrow.Table":
        """Export a saved report as a typed Arrow table. Needs API Export, and the `tables` extra.

        Args:
            report_id: The number beside the report in REDCap's list of reports.
            raw_or_label: "label" gives labels in place of codes.
            on_misfit: As in `export_table`.

        Returns:
            The table. A report with no rows has no columns either, since REDCap does not name them.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        target = Target(None, Selection.of({"raw_or_label": raw_or_label}), on_misfit=on_misfit)
        await load("redcap_async.files.writers.tables")
        return await rows_to_table(self._api, await self.export_report(report_id), target)

    def stream_report(
        self,
        report_id: Name,
        *,
        raw_or_label: RawOrLabel = "raw",
        raw_or_label_headers: RawOrLabel = "raw",
        export_checkbox_labels: bool = False,
        decimal_character: Literal[",", "."] | None = None,
        csv_delimiter: Delimiter = ",",
    ) -> AbstractAsyncContextManager[AsyncIterator[dict[str, str]]]:
        """Read a saved report row by row, without holding it all. Needs API Export.

        The other keywords are those of `export_report`.

        Args:
            report_id: The number beside the report in REDCap's list of reports.

        Returns:
            A stream of the same rows. Open it with `async with`, and read it with `async for`. You
            may stop at any time.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        # Only CSV can carry labels as headers.
        as_csv = is_label(raw_or_label_headers, "raw_or_label_headers")
        labels = is_label(raw_or_label, "raw_or_label")
        delimiter = delimiter_of(csv_delimiter)
        mark = one_of(decimal_character, "decimal_character", None, ",", ".")
        call = reading(
            "report",
            report_id=name_of(report_id, "report_id"),
            format="csv" if as_csv else "json",
            rawOrLabel="label" if labels else None,
            rawOrLabelHeaders="label" if as_csv else None,
            exportCheckboxLabel=bool(export_checkbox_labels),
            csvDelimiter=delimiter if as_csv else None,
            decimalCharacter=mark,
        )
        rows = csv_report(self._api, call) if as_csv else self._api.stream(call, JsonRowParser())
        return Stream(self._api.channel.tasks, lambda: aclosing(rows))
