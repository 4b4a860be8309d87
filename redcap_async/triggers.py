"""The form that REDCap's Data Entry Trigger posts when a form or a survey is saved."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import parse_qsl

from redcap_async.errors import InputError

_MOST_BYTES, _MOST_FIELDS = 2**16, 100
_NAME, _NUMBER = r"[a-z0-9_]+", r"[1-9][0-9]{0,17}"
_CURE = "Pass the body of REDCap's POST as it came."


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Trigger:
    """A hint that a record was saved. Anyone could have sent it, so fetch the record.

    Attributes:
        project_id: As `export_project_info` gives it.
        record: The record's id.
        instrument: The form that was saved.
        event: Its unique event name, or None in a classic project.
        instance: Its repeat instance, or None.
        status: 0 incomplete, 1 unverified or 2 complete, or None if it was not sent.
        dag: The record's data access group, or None.
        username: Who saved it, which is "[survey respondent]" for a survey.
        redcap_url: The server's address, as the server gives it.
    """

    project_id: int
    record: str
    instrument: str
    event: str | None
    instance: int | None
    status: int | None
    dag: str | None
    username: str | None
    redcap_url: str | None

    def __repr__(self) -> str:
        return f"<Trigger project_id={self.project_id} instrument={self.instrument}>"


def parse_trigger(body: bytes | str | Mapping[str, str]) -> Trigger:
    """Read what REDCap's Data Entry Trigger posted.

    Args:
        body: The request's raw body, or the form that a web framework made of it.

    Returns:
        Which form of which record was saved.

    Raises:
        InputError: It is not such a form. The message quotes nothing of it.
    """
    form = dict(body.items()) if isinstance(body, Mapping) else _decoded(body)

    def optional(name: str, pattern: str = r"[^\0-\x1f\x7f]+") -> str | None:
        if (value := form.get(name, "")) == "":
            return None
        if not isinstance(value, str) or not re.fullmatch(pattern, value) or not value.strip():
            shown = "status" if name.endswith("_complete") else name
            raise InputError(f"The trigger's {shown} is not valid. {_CURE}")
        return value

    def required(name: str, *pattern: str) -> str:
        if (value := optional(name, *pattern)) is None:
            raise InputError(f"This is not a Data Entry Trigger: it has no {name}. {_CURE}")
        return value

    project_id, instrument = int(required("project_id", _NUMBER)), required("instrument", _NAME)
    instance = optional("redcap_repeat_instance", _NUMBER)
    status = optional(f"{instrument}_complete", "[012]")
    return Trigger(
        project_id=project_id,
        record=required("record"),
        instrument=instrument,
        event=optional("redcap_event_name", _NAME),
        instance=int(instance) if instance else None,
        status=int(status) if status else None,
        dag=optional("redcap_data_access_group"),
        username=optional("username"),
        redcap_url=optional("redcap_url"),
    )


def _decoded(body: bytes | str) -> dict[str, str]:
    if not isinstance(body, bytes | bytearray | str) or len(body) > _MOST_BYTES:
        raise InputError(f"A trigger is bytes or text, of at most 64 KB. {_CURE}")
    try:
        text = body if isinstance(body, str) else body.decode()
        pairs = parse_qsl(text.strip(), True, errors="strict", max_num_fields=_MOST_FIELDS)
    except ValueError:
        raise InputError(f"The trigger is not a form in UTF-8. {_CURE}") from None
    if len(form := dict(pairs)) < len(pairs):
        raise InputError(f"The trigger names a field twice. {_CURE}")
    return form
