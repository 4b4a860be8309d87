"""What to export: the keywords that all record exports share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from typing_extensions import TypedDict

from redcap_async.arguments import (
    Moment,
    Names,
    batch_size_of,
    keywords_among,
    moment_of,
    one_of,
    optional_names,
)
from redcap_async.formats.csv import DELIMITERS
from redcap_async.reports import ProgressCallback

RawOrLabel = Literal["raw", "label"]
Delimiter = Literal[",", "tab", "\t", ";", "|", "^"]


class ExportOptions(TypedDict, total=False):
    """The keywords of every record export, to pass with `**`. `export_records` describes them."""

    records: Names | None
    fields: Names | None
    forms: Names | None
    events: Names | None
    filter_logic: str | None
    date_begin: Moment | None
    date_end: Moment | None
    record_type: Literal["flat", "eav"]
    raw_or_label: RawOrLabel
    raw_or_label_headers: RawOrLabel
    export_checkbox_labels: bool
    combine_checkbox_options: bool
    export_survey_fields: bool
    export_data_access_groups: bool
    export_blank_for_gray_form_status: bool
    decimal_character: Literal[",", "."] | None
    csv_delimiter: Delimiter
    batch_size: int | None
    wire: Literal["json", "csv"] | None
    progress: ProgressCallback | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Selection:
    """The keywords of one export, checked. A list that is None means all."""

    records: list[str] | None
    fields: list[str] | None
    forms: list[str] | None
    events: list[str] | None
    filter_logic: str | None
    dates: dict[str, str]
    eav: bool
    labels: bool
    label_headers: bool
    flags: dict[str, object]
    delimiter: str
    batch_size: int | None
    wire: str | None
    progress: ProgressCallback | None

    @classmethod
    def among(cls, arguments: Mapping[str, object]) -> "Selection":
        """From the `locals()` of a function that takes all of `ExportOptions`."""
        return cls.of(keywords_among(arguments, ExportOptions))

    @classmethod
    def of(cls, options: ExportOptions) -> "Selection":
        begin = moment_of(options.get("date_begin"), "date_begin")
        end = moment_of(options.get("date_end"), "date_end", end=True)
        bounds = {"dateRangeBegin": begin, "dateRangeEnd": end}
        eav = one_of(options.get("record_type", "flat"), "record_type", "flat", "eav") == "eav"
        return cls(
            records=optional_names(options.get("records"), "records"),
            fields=optional_names(options.get("fields"), "fields"),
            forms=optional_names(options.get("forms"), "forms"),
            events=optional_names(options.get("events"), "events"),
            filter_logic=(options.get("filter_logic") or "").strip() or None,
            dates={name: at.isoformat(" ", "seconds") for name, at in bounds.items() if at},
            eav=eav,
            labels=is_label(options.get("raw_or_label", "raw"), "raw_or_label"),
            label_headers=is_label(
                options.get("raw_or_label_headers", "raw"), "raw_or_label_headers"
            )
            and not eav,
            flags={
                "exportCheckboxLabel": bool(options.get("export_checkbox_labels")),
                "combineCheckboxOptions": bool(options.get("combine_checkbox_options")),
                "exportSurveyFields": bool(options.get("export_survey_fields")),
                "exportDataAccessGroups": bool(options.get("export_data_access_groups")),
                "exportBlankForGrayFormStatus": bool(
                    options.get("export_blank_for_gray_form_status")
                ),
                "decimalCharacter": one_of(
                    options.get("decimal_character"), "decimal_character", None, ",", "."
                ),
            },
            delimiter=delimiter_of(options.get("csv_delimiter", ",")),
            batch_size=batch_size_of(options.get("batch_size")),
            wire=one_of(options.get("wire"), "wire", None, "json", "csv"),
            progress=options.get("progress"),
        )

    @property
    def statuses(self) -> list[str]:
        """The status columns that it names, itself or through their forms."""
        named = [name for name in self.fields or () if name.endswith("_complete")]
        return [*named, *(f"{form.replace(' ', '_')}_complete" for form in self.forms or ())]

    @property
    def is_empty(self) -> bool:
        return self.records == [] or self.events == []

    @property
    def is_whole_records(self) -> bool:
        return self.fields is None and self.forms is None


def is_label(value: RawOrLabel, argument: str) -> bool:
    return one_of(value, argument, "raw", "label") == "label"


def delimiter_of(value: Delimiter) -> str:
    """The word "tab" crashes some REDCap versions, and the character works on all."""
    return "\t" if value == "tab" else one_of(value, "csv_delimiter", *DELIMITERS)
