"""REDCap's names in a project's XML, to its names in the API."""

SETTINGS = {
    "StudyName": "project_title",
    "RecordAutonumberingEnabled": "record_autonumbering_enabled",
    "CustomRecordLabel": "custom_record_label",
    "SecondaryUniqueField": "secondary_unique_field",
    "SchedulingEnabled": "scheduling_enabled",
    "SurveysEnabled": "surveys_enabled",
    "RandomizationEnabled": "randomization_enabled",
    "DisplayTodayNowButton": "display_today_now_button",
    "Purpose": "purpose",
    "PurposeOther": "purpose_other",
    "ProjectNotes": "project_notes",
    "MissingDataCodes": "missing_data_codes",
}
FIELD_ATTRIBUTES = {
    "SectionHeader": "section_header",
    "FieldNote": "field_note",
    "Identifier": "identifier",
    "BranchingLogic": "branching_logic",
    "RequiredField": "required_field",
    "CustomAlignment": "custom_alignment",
    "QuestionNumber": "question_number",
    "MatrixGroupName": "matrix_group_name",
    "MatrixRanking": "matrix_ranking",
    "FieldAnnotation": "field_annotation",
}
EVENT_ATTRIBUTES = {
    "EventName": "event_name",
    "CustomEventLabel": "custom_event_label",
    "ArmNum": "arm_num",
    "DayOffset": "day_offset",
    "OffsetMin": "offset_min",
    "OffsetMax": "offset_max",
}
FIELD_TYPES = {"select": "dropdown", "textarea": "notes"}
VALIDATIONS = {"int": "integer", "float": "number"}
BOUNDS = {"GE": "text_validation_min", "LE": "text_validation_max"}
RIGHTS = {
    "lock_record": "lock_records",
    "lock_record_multiform": "lock_records_all_forms",
    "lock_record_customize": "lock_records_customization",
    "data_logging": "logging",
    "graphical": "stats_and_charts",
    "participants": "manage_survey_participants",
    "data_quality_design": "data_quality_create",
    "data_entry": "forms",
    "data_export_instruments": "forms_export",
}


def reverse(names: dict[str, str], name: str) -> str:
    return next((xml for xml, api in names.items() if api == name), name)
