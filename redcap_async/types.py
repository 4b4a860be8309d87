"""The shapes of REDCap's replies.

A TypedDict here is a plain dict with the server's own values, and it keeps any key that a newer
server adds. A key is required if every server sends it. Older servers send numbers as text.
"""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NotRequired

# Before Python 3.12, pydantic takes only this one.
from typing_extensions import TypedDict

__all__ = [
    "Arm",
    "CodebookEntry",
    "Dag",
    "DagAssignment",
    "Event",
    "Field",
    "FieldName",
    "FileContent",
    "FormLock",
    "Instrument",
    "InstrumentEventMapping",
    "LogEntry",
    "ModuleInfo",
    "Participant",
    "ProjectInfo",
    "Randomization",
    "RecordLock",
    "RepeatingForm",
    "RepositoryEntry",
    "Role",
    "RoleAssignment",
    "SavedFile",
    "User",
]


class Arm(TypedDict):
    arm_num: int
    name: str


class Event(TypedDict):
    """The three offsets are absent where scheduling is off."""

    event_name: str
    arm_num: int
    unique_event_name: str
    custom_event_label: NotRequired[str | None]
    event_id: NotRequired[int]
    day_offset: NotRequired[int]
    offset_min: NotRequired[int]
    offset_max: NotRequired[int]


class Dag(TypedDict):
    data_access_group_name: str
    unique_group_name: str
    data_access_group_id: NotRequired[int]


class DagAssignment(TypedDict):
    username: str
    redcap_data_access_group: str


class FieldName(TypedDict):
    original_field_name: str
    choice_value: str
    export_field_name: str


class Field(TypedDict):
    field_name: str
    form_name: str
    section_header: str
    field_type: str
    field_label: str
    select_choices_or_calculations: str
    field_note: str
    text_validation_type_or_show_slider_number: str
    text_validation_min: str
    text_validation_max: str
    identifier: str
    branching_logic: str
    required_field: str
    custom_alignment: str
    question_number: str
    matrix_group_name: str
    matrix_ranking: str
    field_annotation: str


class CodebookEntry(TypedDict):
    """One exported column."""

    column: str
    field: str
    form: str
    """Blank for the event and repeat columns."""
    label: str
    """As plain text."""
    type: str
    """text, integer, number, date, datetime, time, duration, boolean or choice."""
    identifier: bool
    choices: dict[str, str]
    """Each code to its label, with the missing-data codes. A checkbox's column has its one code."""


class Instrument(TypedDict):
    instrument_name: str
    instrument_label: str


class InstrumentEventMapping(TypedDict):
    arm_num: int
    unique_event_name: str
    form: str


class RepeatingForm(TypedDict):
    event_name: NotRequired[str]
    form_name: str | None
    """Blank where the whole event repeats."""
    custom_form_label: str | None


class LogEntry(TypedDict):
    timestamp: str
    username: str
    action: str
    details: str
    record: NotRequired[str]


class ProjectInfo(TypedDict):
    project_id: int
    project_title: str
    creation_time: str
    production_time: str | None
    in_production: int
    project_language: str
    purpose: int | str | None
    purpose_other: str
    project_notes: str
    custom_record_label: str
    secondary_unique_field: str
    is_longitudinal: int
    has_repeating_instruments_or_events: NotRequired[int]
    surveys_enabled: int
    scheduling_enabled: int
    record_autonumbering_enabled: int
    randomization_enabled: int
    ddp_enabled: NotRequired[int]
    project_irb_number: str
    project_grant_number: str
    project_pi_firstname: str
    project_pi_lastname: str
    project_pi_email: NotRequired[str]
    display_today_now_button: int
    missing_data_codes: NotRequired[str]
    external_modules: NotRequired[str]
    bypass_branching_erase_field_prompt: NotRequired[int]


class RepositoryEntry(TypedDict):
    """A folder has a `folder_id`, and a file a `doc_id`."""

    folder_id: NotRequired[int]
    doc_id: NotRequired[int]
    name: str
    role: NotRequired[str]
    dag: NotRequired[str]


class Randomization(TypedDict):
    randomization_id: int
    record: str
    target_field: str
    target_field_name: NotRequired[str]
    target_field_alt: NotRequired[str]


class Participant(TypedDict):
    email: str
    email_occurrence: int
    identifier: str
    record: str
    invitation_sent_status: int
    invitation_send_time: str
    response_status: int
    survey_access_code: str
    survey_link: str
    survey_queue_link: NotRequired[str]


class User(TypedDict):
    """`random_perform` is absent where randomization is off."""

    design: int
    alerts: NotRequired[int]
    user_rights: int
    data_access_groups: int
    data_export: NotRequired[int]
    reports: int
    stats_and_charts: int
    manage_survey_participants: int
    calendar: int
    data_import_tool: int
    data_comparison_tool: int
    logging: int
    email_logging: NotRequired[int]
    file_repository: int
    data_quality_create: int
    data_quality_execute: int
    api_export: int
    api_import: int
    api_modules: NotRequired[int]
    mobile_app: int
    mobile_app_download_data: int
    record_create: int
    record_rename: int
    record_delete: int
    lock_records_customization: NotRequired[int]
    lock_records: int
    lock_records_all_forms: NotRequired[int]
    random_perform: NotRequired[int]
    forms: dict[str, int]
    forms_export: NotRequired[dict[str, int]]
    username: str
    email: str
    firstname: str
    lastname: str
    expiration: str
    data_access_group: str
    data_access_group_id: int | str
    data_access_group_label: NotRequired[str]


class Role(TypedDict):
    """A role's rights are text, such as "0", where a user's are numbers."""

    design: str
    alerts: NotRequired[str]
    user_rights: str
    data_access_groups: str
    data_export: NotRequired[str]
    reports: str
    stats_and_charts: str
    manage_survey_participants: str
    calendar: str
    data_import_tool: str
    data_comparison_tool: str
    logging: str
    email_logging: NotRequired[str]
    file_repository: str
    data_quality_create: str
    data_quality_execute: str
    api_export: str
    api_import: str
    api_modules: NotRequired[str]
    mobile_app: str
    mobile_app_download_data: str
    record_create: str
    record_rename: str
    record_delete: str
    lock_records_customization: NotRequired[str]
    lock_records: str
    lock_records_all_forms: NotRequired[str]
    random_perform: NotRequired[str]
    forms: dict[str, str]
    forms_export: NotRequired[dict[str, str]]
    unique_role_name: str
    role_label: str


class RoleAssignment(TypedDict):
    username: str
    unique_role_name: str
    data_access_group: NotRequired[str]


ModuleInfo = TypedDict(
    "ModuleInfo",
    {
        "redcap-version": str,
        "framework-version": int,
        "module-version": str,
        "name": str,
        "description": str,
        "authors": list[dict[str, str]],
        "auth-actions": dict[str, str],
        "no-auth-actions": dict[str, str],
    },
    total=False,
)


@dataclass(frozen=True, kw_only=True)
class FileContent:
    """A file in memory. `name` is the server's, made safe to use as a file name."""

    name: str = field(repr=False)
    content_type: str
    content: bytes = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class SavedFile:
    """A file on disk. `name` is the server's, made safe to use as a file name."""

    name: str = field(repr=False)
    content_type: str
    path: Path = field(repr=False)
    size: int


@dataclass(frozen=True, kw_only=True)
class FormLock:
    """Whether one form of a record is locked, and by whom."""

    record: str = field(repr=False)
    event: str | None
    instrument: str
    instance: int | None
    locked: bool | None
    """None if the form has never been saved."""
    username: str | None
    timestamp: datetime | None
    extra: dict[str, Any] = field(repr=False)
    """Any further columns that the module sent."""


@dataclass(frozen=True, kw_only=True)
class RecordLock:
    """Whether a whole record is locked in one arm, and by whom."""

    record: str = field(repr=False)
    arm: int
    locked: bool
    username: str | None
    timestamp: datetime | None
    extra: dict[str, Any] = field(repr=False)
    """Any further columns that the module sent."""
