"""One project's design and data."""

import re
from collections.abc import Container
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from redcap_async.testing.clock import Clock
from redcap_async.testing.redcap.form import File
from redcap_async.testing.redcap.wire import RefusedError

FIELD_KEYS = (
    *("field_name", "form_name", "section_header", "field_type", "field_label"),
    *("select_choices_or_calculations", "field_note", "text_validation_type_or_show_slider_number"),
    *("text_validation_min", "text_validation_max", "identifier", "branching_logic"),
    *("required_field", "custom_alignment", "question_number", "matrix_group_name"),
    *("matrix_ranking", "field_annotation"),
)
VALIDATION, CHOICES = FIELD_KEYS[7], FIELD_KEYS[5]
FIRST_EVENT = "event_1_arm_1"
_BUILT_IN = {
    "yesno": "1, Yes | 0, No",
    "truefalse": "1, True | 0, False",
    "status": "0, Incomplete | 1, Unverified | 2, Complete",
}


class Key(NamedTuple):
    """Where a row is. Instance 0 means that it does not repeat."""

    event: str
    instrument: str = ""
    instance: int = 0


class Column(NamedTuple):
    """One column of an export. A checkbox has one for each `code`."""

    name: str
    field: str
    form: str
    kind: str
    spec: dict[str, str]
    choices: dict[str, str]
    code: str = ""


@dataclass(repr=False)
class Record:
    """One record's values, files and locks."""

    name: str
    rows: dict[Key, dict[str, str]] = field(default_factory=dict)
    files: dict[tuple[Key, str], File] = field(default_factory=dict)
    dag: str = ""
    modified: datetime = field(default_factory=datetime.now)
    # Who locked it and when: by event, form and instance, and whole by arm.
    form_locks: dict[tuple[str, str, int], tuple[str, str]] = field(default_factory=dict)
    arm_locks: dict[int, tuple[str, str]] = field(default_factory=dict)


@dataclass(repr=False)
class Project:
    """All that the sandbox holds of one project: its design, records, users and log."""

    info: dict[str, Any]
    fields: list[dict[str, str]] = field(default_factory=list)
    forms: dict[str, str] = field(default_factory=dict)
    columns: dict[str, Column] = field(default_factory=dict)
    arms: dict[int, str] = field(default_factory=dict)
    events: dict[str, dict[str, Any]] = field(default_factory=dict)
    mapping: set[tuple[str, str]] = field(default_factory=set)
    # By event and form, which is blank for a whole event, to the custom label.
    repeating: dict[tuple[str, str], str] = field(default_factory=dict)
    # By name in lower case, which is how REDCap's database compares them.
    records: dict[str, Record] = field(default_factory=dict)
    dags: dict[str, dict[str, Any]] = field(default_factory=dict)
    users: dict[str, dict[str, Any]] = field(default_factory=dict)
    roles: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Each survey's form, to whether it has Save & Return Later.
    surveys: dict[str, bool] = field(default_factory=dict)
    survey_queue: bool = False
    reports: dict[str, dict[str, str]] = field(default_factory=dict)
    folders: dict[int, dict[str, Any]] = field(default_factory=dict)
    documents: dict[int, tuple[int, File]] = field(default_factory=dict)
    randomizations: dict[str, dict[str, Any]] = field(default_factory=dict)
    log: list[dict[str, Any]] = field(default_factory=list)
    last_id: int = 0
    clock: Clock = field(default_factory=Clock)

    @classmethod
    def blank(cls, project_id: int, clock: Clock) -> "Project":
        info: dict[str, Any] = {
            "project_id": project_id,
            "project_title": "",
            "creation_time": clock.text(),
            "production_time": "",
            "in_production": 0,
            "project_language": "English",
            "purpose": 0,
            "purpose_other": "",
            "project_notes": "",
            "custom_record_label": "",
            "secondary_unique_field": "",
            "is_longitudinal": 0,
            "has_repeating_instruments_or_events": 0,
            "surveys_enabled": 0,
            "scheduling_enabled": 0,
            "record_autonumbering_enabled": 1,
            "randomization_enabled": 0,
            "ddp_enabled": 0,
            "project_irb_number": "",
            "project_grant_number": "",
            "project_pi_firstname": "",
            "project_pi_lastname": "",
            "project_pi_email": "",
            "display_today_now_button": 1,
            "missing_data_codes": "",
            "external_modules": "",
            "bypass_branching_erase_field_prompt": 0,
        }
        project = cls(info, arms={1: "Arm 1"}, mapping={(FIRST_EVENT, "form_1")}, clock=clock)
        project.put_event(FIRST_EVENT, {"event_name": "Event 1", "arm_num": 1})
        first = {"field_name": "record_id", "form_name": "form_1", "field_label": "Record ID"}
        project.set_fields([first | {"field_type": "text"}])
        return project

    @property
    def id_field(self) -> str:
        return self.fields[0]["field_name"]

    @property
    def longitudinal(self) -> bool:
        return bool(self.info["is_longitudinal"])

    @property
    def missing_codes(self) -> dict[str, str]:
        return choices_in(self.info["missing_data_codes"])

    def next_id(self) -> int:
        self.last_id += 1
        return self.last_id

    def set_fields(self, fields: list[dict[str, str]]) -> None:
        self.fields = [{key: spec.get(key, "") for key in FIELD_KEYS} for spec in fields]
        by_form: dict[str, list[dict[str, str]]] = {}
        for spec in self.fields:
            by_form.setdefault(spec["form_name"], []).append(spec)
        self.forms = {f: self.forms.get(f) or f.replace("_", " ").title() for f in by_form}
        self.columns = {}
        for form, specs in by_form.items():
            status = {"field_name": f"{form}_complete", "field_label": "Complete?"}
            status = dict.fromkeys(FIELD_KEYS, "") | status | {"field_type": "status"}
            for spec in (*specs, status):
                self.columns |= {column.name: column for column in self._columns(spec, form)}

    def put_event(self, name: str, values: dict[str, Any]) -> None:
        event = self.events.get(name) or {
            "event_name": "",
            "arm_num": 1,
            "day_offset": len(self.events),
            "offset_min": 0,
            "offset_max": 0,
            "unique_event_name": name,
            "custom_event_label": "",
            "event_id": self.next_id(),
        }
        events = (self.events | {name: event | values}).items()
        self.events = dict(sorted(events, key=lambda e: (e[1]["arm_num"], e[1]["day_offset"])))

    def rename_event(self, old: str, new: str) -> None:
        def moved(key: Any) -> Any:
            if key[0] != old:
                return key
            return key._replace(event=new) if isinstance(key, Key) else (new, *key[1:])

        self.events[old]["unique_event_name"] = new
        self.events = {event["unique_event_name"]: event for event in self.events.values()}
        self.mapping = set(map(moved, self.mapping))
        self.repeating = {moved(key): label for key, label in self.repeating.items()}
        for setup in self.randomizations.values():
            setup["key"] = moved(setup["key"])
        for record in self.records.values():
            record.rows = {moved(key): row for key, row in record.rows.items()}
            record.files = {(moved(key), name): f for (key, name), f in record.files.items()}
            record.form_locks = {moved(at): lock for at, lock in record.form_locks.items()}

    def rename_dag(self, old: str, label: str) -> None:
        new = unique_name(label, self.dags.keys() - {old})
        self.dags[old] |= {"data_access_group_name": label, "unique_group_name": new}
        self.dags = {dag["unique_group_name"]: dag for dag in self.dags.values()}
        for record in self.records.values():
            record.dag = new if record.dag == old else record.dag
        for holder, key in (
            *((u, "data_access_group") for u in self.users.values()),
            *((e, "dag") for e in self.log),
        ):
            holder[key] = new if holder[key] == old else holder[key]

    def add_dag(self, label: str) -> str:
        name = unique_name(label, self.dags)
        self.dags[name] = {
            "data_access_group_name": label,
            "unique_group_name": name,
            "data_access_group_id": self.next_id(),
        }
        return name

    def event_or_only(self, event: str) -> str:
        """A classic project has one event, whatever is sent."""
        if not self.longitudinal or (not event and len(self.events) == 1):
            return next(iter(self.events))
        if event not in self.events:
            raise RefusedError(f"The event '{event}' is invalid or missing")
        return event

    def has_form(self, event: str, form: str) -> bool:
        return not self.longitudinal or (event, form) in self.mapping

    def holds(self, key: Key, form: str) -> bool:
        """Whether the form's values belong in that row."""
        if key.instrument:
            return form == key.instrument
        return self.has_form(key.event, form) and (key.event, form) not in self.repeating

    def key_for(self, event: str, form: str, instance: int) -> Key:
        if (event, form) in self.repeating:
            return Key(event, form, instance)
        return Key(event, "", instance if (event, "") in self.repeating else 0)

    def ordered_keys(self, record: Record) -> list[Key]:
        """As real exports have them: rows that do not repeat come first."""
        if len(record.rows) == 1:
            return list(record.rows)
        events, forms = list(self.events), ["", *self.forms]
        return sorted(
            (key for key in record.rows if key.instrument in forms),
            key=lambda k: (k.instance > 0, events.index(k.event), forms.index(k.instrument), k[2]),
        )

    def _columns(self, spec: dict[str, str], form: str) -> list[Column]:
        name, kind = spec["field_name"], spec["field_type"]
        listed = kind in ("radio", "dropdown", "checkbox")
        choices = choices_in(spec[CHOICES] if listed else _BUILT_IN.get(kind, ""))
        if kind != "checkbox":
            return [] if kind == "descriptive" else [Column(name, name, form, kind, spec, choices)]
        if "@NOMISSING" not in spec["field_annotation"]:
            choices |= self.missing_codes
        suffixes = {
            c: re.sub(r"\W", "", c.lower().replace("-", "_").replace(".", "_")) for c in choices
        }
        return [
            Column(f"{name}___{s}", name, form, kind, spec, choices, c) for c, s in suffixes.items()
        ]


def choices_in(text: str) -> dict[str, str]:
    """With no code before a comma, an item is its own code, or the rest of the label before it."""
    choices: dict[str, str] = {}
    for line in text.split("\n"):
        last = None
        for item in filter(str.strip, line.split("|")):
            if coded := re.fullmatch(r"\s*([^,]+?)\s*,(.*)", item, re.DOTALL):
                choices[last := coded[1]] = coded[2]
            elif last:
                choices[last] += f"|{item}"
            else:
                choices[item.strip()] = item
    return {code: label.strip() for code, label in choices.items()}


def unique_name(label: str, taken: Container[str], suffix: str = "") -> str:
    stem = re.sub(r"[^a-z0-9_]", "", label.strip().lower().replace(" ", "_"))[:18].strip("_")
    names = (stem + letter + suffix for letter in ["", *"bcdefghijklmnopqrstuvwxyz"])
    if not (name := next((name for name in names if name not in taken), "")):
        raise RefusedError(f"No unique name can be made from '{label}'")
    return name


def natural(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
