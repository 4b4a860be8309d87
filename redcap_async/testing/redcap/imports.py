"""Import Records: all or nothing."""

import json
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

from redcap_async.testing.redcap import odm_in, wire
from redcap_async.testing.redcap.checks import stored_form
from redcap_async.testing.redcap.context import Context, Methods
from redcap_async.testing.redcap.records import next_name
from redcap_async.testing.redcap.state import Column, Key, Project, Record
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer

_EVENT, _INSTRUMENT, _INSTANCE = (
    "redcap_event_name",
    "redcap_repeat_instrument",
    "redcap_repeat_instance",
)
_DAG = "redcap_data_access_group"
_NEW = -1


class _Change(NamedTuple):
    name: str
    key: Key
    values: dict[str, str]
    dag: str | None


class _Import:
    """One request's import. `check` gathers `problems` and changes no record."""

    def __init__(self, ctx: Context) -> None:
        self.problems: list[tuple[str, ...]] = []
        self._ctx = ctx
        self._project = project = ctx.project
        self._overwrite = ctx.form.get("overwriteBehavior") == "overwrite"
        self._missing_codes = project.missing_codes
        self._rights = ctx.rights
        # The flag is ignored where the project has auto-numbering off.
        self.auto = (
            ctx.form.flag("forceAutoNumber") and project.info["record_autonumbering_enabled"]
        )

    def check(self, row: dict[str, str]) -> _Change:
        project = self._project
        if not (name := row.get(project.id_field, "").strip()):
            raise RefusedError(f"The record id field ({project.id_field}) is missing or blank.")
        record = None if self.auto else project.records.get(name.lower())
        if not record and not self._rights["record_create"]:
            self.problems.append((name, project.id_field, name, "You may not create records."))
        if record and not self._ctx.visible(record):
            message = "This record already exists in another data access group."
            self.problems.append((name, project.id_field, name, message))
        key, values = self._key(row), {}
        for field, value in row.items():
            column = project.columns.get(field)
            if not column or field == project.id_field or column.kind in ("calc", "file"):
                continue
            if value or self._overwrite:
                try:
                    values[field] = self._value(record, key, column, value)
                except ValueError as error:
                    self.problems.append((name, field, value, str(error)))
        dag = row.get(_DAG)
        if dag and dag not in project.dags:
            self.problems.append((name, _DAG, dag, "This is not a valid unique group name."))
        return _Change(name, key, values, dag if dag or self._overwrite else None)

    def apply(self, changes: list[_Change]) -> dict[str, str]:
        """Each name that was sent, to the name that it is saved under."""
        ctx, project = self._ctx, self._project
        names: dict[str, str] = {}
        own_dag = project.users[ctx.username]["data_access_group"]
        prefix, _, first = next_name(ctx).rpartition("-") if self.auto else ("", "", "0")
        for name, key, values, dag in changes:
            numbered = prefix + "-" * bool(prefix) + str(int(first) + len(names))
            saved = names.setdefault(name, numbered if self.auto else name)
            created = saved.lower() not in project.records
            record = project.records.setdefault(saved.lower(), Record(saved, dag=own_dag))
            if key.instance == _NEW:
                used = [k.instance for k in record.rows if k[:2] == key[:2]]
                key = key._replace(instance=max(used, default=0) + 1)
            merged = record.rows.get(key, {}) | values
            record.rows[key] = {field: value for field, value in merged.items() if value}
            if dag is not None and not own_dag:
                record.dag = dag
            details = ", ".join(f"{field} = '{value}'" for field, value in values.items())
            kind, verb = ("record_add", "Create") if created else ("record_edit", "Update")
            ctx.log(kind, f"{verb} record (API) {record.name}", details, record)
        return names

    def _key(self, row: dict[str, str]) -> Key:
        project = self._project
        event = project.event_or_only(row.get(_EVENT, next(iter(project.events), "")))
        form, instance = row.get(_INSTRUMENT, ""), row.get(_INSTANCE, "")
        if (event, form) not in project.repeating:
            if form or instance not in ("", "1"):
                raise RefusedError(
                    f"The values of {_INSTRUMENT} and {_INSTANCE} name nothing that repeats."
                )
            return Key(event)
        if instance == "new" and self._ctx.form.get("type") != "eav":
            return Key(event, form, _NEW)
        instance = instance or "1" * (not form)
        if not instance.isdecimal() or not 0 < int(instance) < 32768:
            raise RefusedError(f"The value of {_INSTANCE} must be a number from 1 to 32767.")
        return Key(event, form, int(instance))

    def _value(self, record: Record | None, key: Key, column: Column, value: str) -> str:
        project = self._project
        is_default = not value or (value == "0" and column.kind in ("checkbox", "status"))
        is_absent = not value or (is_default and column.kind == "status")
        if not is_absent and not project.has_form(key.event, column.form):
            raise ValueError(
                f"This field ('{column.name}') exists on an instrument that is not designated for "
                f"the event named '{project.events[key.event]['event_name']}'."
            )
        if not is_default and not project.holds(key, column.form):
            raise ValueError(f"This field ('{column.name}') does not belong in this repeat's row.")
        if value and (value not in self._missing_codes or column.kind in ("checkbox", "status")):
            value = stored_form(column, value, self._ctx.form.get("dateFormat"))
        if record and self._ctx.is_locked(record, key, column.form):
            stored = record.rows.get(key, {}).get(column.name)
            if value != stored and not (is_default and stored is None):
                raise ValueError("This field is on a form that is locked, so it cannot be changed.")
        return value


def import_records(ctx: Context) -> Answer:
    rows = _flat_rows(ctx)
    cells = ctx.spend(sum(map(len, rows)))
    _check_columns(ctx.project, rows)
    work = _Import(ctx)
    changes = [work.check(row) for row in rows]
    kind = ctx.return_format
    if ctx.form.flag("backgroundProcess"):
        bad = {problem[0] for problem in work.problems}
        work.apply([change for change in changes if change.name not in bad])
        return wire.answer(wire.object_text({"success": True}, kind), kind, cells=cells)
    if work.problems:
        raise RefusedError("\n".join(",".join(map(wire.quoted, row)) for row in work.problems))
    names = work.apply(changes)
    return wire.answer(_receipt(names, ctx.form.get("returnContent"), kind), kind, cells=cells)


def _flat_rows(ctx: Context) -> list[dict[str, Any]]:
    if ctx.format == "odm":
        return odm_in.flat_rows(ctx.project, wire.read_xml(ctx.form.get("data")))
    rows = ctx.data()
    if ctx.form.get("type") != "eav":
        return rows
    if not all(row.keys() >= {"record", "field_name", "value"} for row in rows):
        raise RefusedError("EAV data must have the columns record, field_name and value.")
    return [
        {row.pop("field_name"): row.pop("value"), ctx.project.id_field: row.pop("record")} | row
        for row in rows
    ]


def _check_columns(project: Project, rows: list[dict[str, Any]]) -> None:
    pseudo = {_EVENT, _INSTRUMENT, _INSTANCE, _DAG, "redcap_survey_identifier"}
    pseudo |= {f"{form}_timestamp" for form in project.surveys}
    sent = dict.fromkeys(name for row in rows for name in row)
    if unknown := [name for name in sent if name not in project.columns and name not in pseudo]:
        raise RefusedError(
            "The following fields were not found in the project as real data fields: "
            + ", ".join(unknown)
        )


def _receipt(names: dict[str, str], content: str, kind: str) -> str:
    if content == "nothing":
        return ""
    if content not in ("ids", "auto_ids"):
        count = len({name.lower() for name in names.values()})
        texts = {"json": f'{{"count": {count}}}', "csv": str(count)}
        return texts.get(kind, f"{wire.XML_HEAD.strip()}<count>{count}</count>")
    lines = [[new, sent] if content == "auto_ids" else [new] for sent, new in names.items()]
    if kind == "csv":
        return wire.csv_text([["id"], *lines])
    ids = [",".join(line) for line in lines]
    if kind == "json":
        return json.dumps(ids)
    return f"{wire.XML_HEAD}<ids>{''.join(f'<id>{escape(name)}</id>' for name in ids)}</ids>"


METHODS: Methods = {("record", "import"): (import_records, "api_import")}
