"""Export Records and Export Reports."""

import hashlib
import re
from collections.abc import Container, Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

from redcap_async.testing.redcap import odm_out, wire
from redcap_async.testing.redcap.context import Context, Methods
from redcap_async.testing.redcap.form import Form
from redcap_async.testing.redcap.logic import compile_logic
from redcap_async.testing.redcap.state import VALIDATION, Column, Key, Record, natural
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer

_LABELS = {
    "redcap_event_name": "Event Name",
    "redcap_repeat_instrument": "Repeat Instrument",
    "redcap_repeat_instance": "Repeat Instance",
    "redcap_data_access_group": "Data Access Group",
    "redcap_survey_identifier": "Survey Identifier",
}


class Export:
    """The rows and columns that a request selects, and that its user may see."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._project = project = ctx.project
        form, rights = ctx.form, ctx.rights["forms_export"]
        if not any(rights.get(name) for name in project.forms):
            raise RefusedError(
                "The API request cannot complete because you have 'No Access' data export rights.",
                403,
            )
        id_column = project.columns[project.id_field]
        self._hashed = bool(id_column.spec["identifier"]) and rights.get(id_column.form) in (2, 3)
        self._labels = form.get("rawOrLabel") == "label"
        self._decimal = form.get("decimalCharacter")
        self._gray = "" if form.flag("exportBlankForGrayFormStatus") else "0"
        self._combined = form.flag("combineCheckboxOptions")
        self._checkbox_labels = form.flag("exportCheckboxLabel")
        self._surveys = project.surveys if form.flag("exportSurveyFields") else {}
        own_dag = project.users[ctx.username]["data_access_group"]
        self._dags = form.flag("exportDataAccessGroups") and bool(project.dags) and not own_dag
        self.columns = [
            column
            for column in self._chosen_columns()
            if column.name == project.id_field or may_export(column, rights.get(column.form, 0))
        ]
        self.rows = list(self._chosen_rows())

    def flat(self, record: Record, key: Key) -> dict[str, Any]:
        project, stored = self._project, record.rows[key]
        row: dict[str, Any] = {}
        form, applies = "", False
        for column in self.columns:
            if column.name == project.id_field:
                row[column.name] = self._name(record)
                row |= self._keys(key) | self._record_level(record)
                continue
            if column.form != form:
                form, applies = column.form, project.holds(key, column.form)
                if form in self._surveys:
                    row[f"{form}_timestamp"] = stored.get(f"{form}_timestamp", "")
            default = {"checkbox": "0", "status": self._gray}.get(column.kind, "") * applies
            value = stored.get(column.name, default)
            if column.kind == "checkbox" and self._combined:
                ticked = [row.get(column.field), self._shown(column, column.code) * (value == "1")]
                row[column.field] = ",".join(filter(None, ticked))
            elif column.kind == "checkbox":
                row[column.name] = self._tick(column, value)
            else:
                row[column.name] = self._shown(column, value)
        return row

    def eav(self, record: Record, key: Key) -> Iterator[dict[str, Any]]:
        stored = record.rows[key] | {self._project.id_field: self._name(record)}
        keys = {"record": self._name(record)} | self._keys(key)
        for column in self.columns:
            value = stored.get(column.name, "")
            if column.kind == "checkbox":
                value = column.code * (value == "1")
            elif file := record.files.get((key, column.name)):
                value = str(file.doc_id)
            if value:
                yield keys | {"field_name": column.field, "value": self._shown(column, value)}

    def label_of(self, name: str) -> str:
        column = self._project.columns.get(name)
        if not column:
            own = (c.spec["field_label"] for c in self.columns if c.field == name)
            return _LABELS.get(name) or next(own, "Survey Timestamp")
        choice = f" (choice={column.choices[column.code]})" if column.code else ""
        return column.spec["field_label"] + choice

    def _chosen_columns(self) -> list[Column]:
        project, form = self._project, self._ctx.form
        fields, forms = form.names("fields"), form.names("forms")
        known = {*project.columns, *(c.field for c in project.columns.values())}
        check_names("fields", fields, known | {spec["field_name"] for spec in project.fields})
        check_names("forms", forms, project.forms)
        wanted = set(fields)
        return [
            column
            for column in project.columns.values()
            if not (fields or forms) or wanted & {column.name, column.field} or column.form in forms
        ]

    def _chosen_rows(self) -> Iterator[tuple[Record, Key]]:
        ctx, project = self._ctx, self._project
        events = ctx.form.names("events") if project.longitudinal else []
        check_names("events", events, project.events)
        passes = compile_logic(ctx.form.get("filterLogic"), project)
        begin = _moment(ctx.form.get("dateRangeBegin"), datetime.min)
        end = _moment(ctx.form.get("dateRangeEnd"), datetime.max)
        asked = {name.lower() for name in ctx.form.names("records")}
        names = sorted(asked & project.records.keys() if asked else project.records, key=natural)
        if asked and ctx.drop_dice and len(self.columns) > 1:
            names = [name for name in names if ctx.drop_dice.random() < 0.5]
        for record in map(project.records.__getitem__, names):
            if ctx.visible(record) and begin <= record.modified.replace(microsecond=0) <= end:
                for key in project.ordered_keys(record):
                    if (not events or key.event in events) and passes(record, key):
                        yield record, key

    def _name(self, record: Record) -> str:
        salted = f"{self._project.info['project_id']}:{record.name}"
        return hashlib.sha256(salted.encode()).hexdigest()[:32] if self._hashed else record.name

    def _keys(self, key: Key) -> dict[str, Any]:
        project, row = self._project, dict[str, Any]()
        if project.longitudinal:
            event = project.events[key.event]
            label, arm = event["event_name"], event["arm_num"]
            label += f" (Arm {arm}: {project.arms[arm]})" * (
                len({e["arm_num"] for e in project.events.values()}) > 1
            )
            row["redcap_event_name"] = label if self._labels else key.event
        if project.repeating:
            label = project.forms.get(key.instrument, "")
            row["redcap_repeat_instrument"] = label if self._labels else key.instrument
            row["redcap_repeat_instance"] = key.instance or ""
        return row

    def _record_level(self, record: Record) -> dict[str, str]:
        row = {}
        if self._dags:
            label = self._project.dags[record.dag]["data_access_group_name"] if record.dag else ""
            row["redcap_data_access_group"] = label if self._labels else record.dag
        if self._surveys:
            found = (stored.get("redcap_survey_identifier") for stored in record.rows.values())
            row["redcap_survey_identifier"] = next(filter(None, found), "")
        return row

    def _tick(self, column: Column, value: str) -> str:
        if not self._labels or not value:
            return value
        if self._checkbox_labels:
            return column.choices[column.code] * (value == "1")
        return "Checked" if value == "1" else "Unchecked"

    def _shown(self, column: Column, value: str) -> str:
        if self._labels and column.choices:
            return column.choices.get(value, value)
        if self._decimal and (
            column.kind == "calc" or column.spec[VALIDATION].startswith("number")
        ):
            return value.replace(".", self._decimal).replace(",", self._decimal)
        return value


def may_export(column: Column, right: int) -> bool:
    """0 is no access, 1 full, 2 de-identified, 3 without identifiers."""
    validation = column.spec[VALIDATION]
    revealing = column.kind in ("text", "notes") and validation[:4] in ("", "date")
    return right == 1 or (
        bool(right) and not column.spec["identifier"] and (right == 3 or not revealing)
    )


def check_names(parameter: str, names: list[str], known: Container[str]) -> None:
    if bad := [f"'{name}'" for name in names if name not in known]:
        raise RefusedError(
            f'The following values in the parameter "{parameter}" are not valid: {", ".join(bad)}'
        )


def export_records(ctx: Context) -> Answer:
    export = Export(ctx)
    ctx.log("export", "Data export (API)")
    if ctx.format == "odm":
        rows = [(record, key, export.flat(record, key)) for record, key in export.rows]
        return wire.answer(odm_out.document(ctx.project, rows, design=False), "xml")
    if ctx.form.get("type") == "eav":
        return _table(ctx, export, [line for row in export.rows for line in export.eav(*row)])
    return _table(ctx, export, [export.flat(*row) for row in export.rows])


def export_report(ctx: Context) -> Answer:
    if not (report := ctx.project.reports.get(ctx.form.get("report_id"))):
        raise RefusedError("The value of the parameter 'report_id' is not valid", 403)
    kept = ("format", "rawOrLabel", "rawOrLabelHeaders", "exportCheckboxLabel", "csvDelimiter")
    values = {name: ctx.form.get(name) for name in (*kept, "decimalCharacter")} | {
        "fields": report.get("redcap_reports_fields", ""),
        "events": report.get("redcap_reports_filter_events", ""),
        "filterLogic": report.get("advanced_logic") or report.get("limiter_logic", ""),
        "exportDataAccessGroups": report.get("output_dags", ""),
        "exportSurveyFields": report.get("output_survey_fields", ""),
        "combineCheckboxOptions": report.get("combine_checkbox_values", ""),
    }
    ctx = replace(ctx, form=Form(values))
    export = Export(ctx)
    for level in "321":
        if (name := report.get(f"orderby_field{level}")) and name in ctx.project.columns:
            export.rows.sort(
                key=lambda row, name=name: natural(  # type: ignore[misc]
                    row[0].name
                    if name == ctx.project.id_field
                    else row[0].rows[row[1]].get(name, "")
                ),
                reverse=report.get(f"orderby_sort{level}") == "DESC",
            )
    ctx.log("export", "Data export (API)", report.get("title", ""))
    if order := ctx.form.names("fields"):
        places = {name: index for index, name in enumerate(order)}
        export.columns.sort(key=lambda column: places.get(column.field, places.get(column.name, 0)))
    rows = [export.flat(*row) for row in export.rows]
    if report.get("remove_line_breaks_in_values") == "1":
        rows = [
            {
                k: re.sub(r"\r\n|[\r\n]", "  ", v) if isinstance(v, str) else v
                for k, v in row.items()
            }
            for row in rows
        ]
    return _table(ctx, export, rows)


def export_project_xml(ctx: Context) -> Answer:
    rows = []
    if not ctx.form.flag("returnMetadataOnly"):
        export = Export(ctx)
        rows = [(record, key, export.flat(record, key)) for record, key in export.rows]
    ctx.log("export", "Data export (API)", "Project XML")
    text = odm_out.document(ctx.project, rows, design=True, files=ctx.form.flag("exportFiles"))
    return wire.answer(text, "xml")


def _table(ctx: Context, export: Export, rows: list[dict[str, Any]]) -> Answer:
    cells = ctx.spend(sum(map(len, rows)))
    labelled = ctx.form.get("rawOrLabelHeaders") == "label" and ctx.form.get("type") != "eav"
    header = [export.label_of(name) for name in rows[0]] if labelled and rows else None
    text = wire.table_text(rows, ctx.format, "records", delimiter=ctx.delimiter, header=header)
    return wire.answer(text, ctx.format, cells=cells)


def _moment(text: str, default: datetime) -> datetime:
    try:
        return datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return default


METHODS: Methods = {
    ("record", "export"): (export_records, "api_export"),
    ("report", "export"): (export_report, "api_export"),
    ("project_xml", "export"): (export_project_xml, "api_export"),
}
