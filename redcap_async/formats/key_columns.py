"""The columns that REDCap adds to a row, beside the project's fields."""

EVENT = "redcap_event_name"
INSTRUMENT = "redcap_repeat_instrument"
INSTANCE = "redcap_repeat_instance"
DAG = "redcap_data_access_group"
SURVEY_ID = "redcap_survey_identifier"
ROW_KEYS = (EVENT, INSTRUMENT, INSTANCE)
KEY_LABELS = {
    EVENT: "Event Name",
    INSTRUMENT: "Repeat Instrument",
    INSTANCE: "Repeat Instance",
    DAG: "Data Access Group",
    SURVEY_ID: "Survey Identifier",
}


def record_key(record: str) -> str:
    """Return what identifies a record, since REDCap matches ids without regard to case."""
    key = record.lower()
    return record if key == record else key  # Memory then holds one string, and not two.
