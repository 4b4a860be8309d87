"""A project, and what other people do to it. Nothing here is a request, or meets a fault."""

import csv
import io
import json

from redcap_async.testing.redcap.form import Form
from tests.support import field

KINDS = ("classic", "longitudinal", "repeating")
EVENTS = ["event_1_arm_1", "visit_2_arm_1", "visit_3_arm_1"]
ID, EVENT = "record_id", "redcap_event_name"
INSTRUMENT, INSTANCE = "redcap_repeat_instrument", "redcap_repeat_instance"
ALARMS = [
    "Your IP address has been banned due to suspected abuse",
    "You do not have permissions to use the API",
]
NOTES = ["plain", "123456", 'a "quote", a comma', "two\nlines", "naïve ✓", *ALARMS]


async def build(sandbox, kind):
    return World(sandbox, kind).token


def numbered(labels):
    """As keys of a dict, where one that comes again is "Complete? (2)"."""
    counts = [labels[: index + 1].count(label) for index, label in enumerate(labels)]
    return [f"{label} ({n})" if n > 1 else label for label, n in zip(labels, counts, strict=True)]


class World:
    def __init__(self, sandbox, kind, note_label="Note"):
        self.sandbox = sandbox
        self.kind = kind
        self.token = sandbox._site.create(None, {"project_title": "Test"})
        self.project = sandbox._project(self.token)
        self._fields = [
            field(ID),
            field("mark"),
            field("age", validation="integer"),
            field("side", "radio", choices="1, Left | 2, Right"),
            field("scan", "file"),
            field("note", field_label=note_label),
            field("dose", form="doses"),
            field("remark", form="doses"),
        ]
        self._put("metadata", self._fields)
        if kind == "longitudinal":
            self._put("event", [{"event_name": f"Visit {n}", "arm_num": "1"} for n in (2, 3)])
            pairs = [{"unique_event_name": event, "form": "form_1"} for event in EVENTS]
            self._put("formEventMapping", pairs)
        elif kind == "repeating":
            self._put("repeatingFormsEvents", [{"form_name": "doses"}])

    def ask(self, content, **params):
        """The body that a faultless request would get."""
        arrays = {name: value for name, value in params.items() if isinstance(value, list)}
        values = {name: value for name, value in params.items() if isinstance(value, str)}
        form = Form({"token": self.token, "content": content, "format": "json"} | values, arrays)
        answer = self.sandbox._site.answer(form, {}, "", None, None)
        if answer.status != 200:
            raise RuntimeError(f"The harness's own call was refused: {answer.body}")
        return answer.body

    def rows(self, content="record", **params):
        rows = json.loads(self.ask(content, **params))
        return [{name: str(value) for name, value in row.items()} for row in rows]

    def labels(self, content="record", **params):
        """Each column's name, to its key in rows that have labels as headers."""
        raw, labels = (
            next(csv.reader(io.StringIO(body.decode())))
            for kind in ("raw", "label")
            for body in [self.ask(content, format="csv", rawOrLabelHeaders=kind, **params)]
        )
        return dict(zip(raw, numbered(labels), strict=True))

    def row(self, record, turn, **values):
        """Its mark is one that no other row has, so a lost or doubled row shows in a count."""
        mark = f"{record}/{turn}"
        if self.kind == "repeating" and turn:
            row = {ID: record, INSTRUMENT: "doses", INSTANCE: str(turn), "dose": mark}
            return row | ({"remark": values["note"]} if "note" in values else {})
        keys = {EVENT: EVENTS[turn]} if self.kind == "longitudinal" else {}
        return {ID: record, **keys, "mark": mark, **values}

    def populate(self, dice, records):
        most = 1 if self.kind == "classic" else 3
        self.save(
            self.row(record, turn, note=dice.choice(NOTES), side=dice.choice("12"))
            for record in records
            for turn in range(dice.choice([most, dice.randint(1, most)]))
        )

    def save(self, rows):
        self._put("record", list(rows))

    def edit(self, record):
        self.save([self.row(record, 0, note="edited")])

    def add_row(self, record):
        self.save([self.row(record, 0 if self.kind == "classic" else 2, note="added")])

    def remove_row(self, record):
        if len(rows := self.project.records[record.lower()].rows) > 1:
            rows.popitem()

    def rename(self, record, name):
        self.ask("record", action="rename", record=record, new_record_name=name)

    def delete(self, record):
        self.ask("record", action="delete", records=[record])

    def add_field(self, record):
        self._put("metadata", [*self._fields[:2], field("extra"), *self._fields[2:]])
        self.save([self.row(record, 0, extra="x")])

    def delete_event(self):
        """Returns what brings the last event back, with its rows."""
        project, event = self.project, EVENTS[-1]
        before = project.events, project.mapping
        project.events = {name: e for name, e in project.events.items() if name != event}
        project.mapping = {pair for pair in project.mapping if pair[0] != event}
        taken = [
            (record, key, record.rows.pop(key))
            for record in project.records.values()
            for key in list(record.rows)
            if key.event == event
        ]

        def undo():
            project.events, project.mapping = before
            for record, key, row in taken:
                record.rows[key] = row

        return undo

    def _put(self, content, rows):
        self.ask(content, action="import", data=json.dumps(rows))
