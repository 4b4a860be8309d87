"""The dictionary, the project's settings, and its log."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from redcap_async.testing.redcap import wire
from redcap_async.testing.redcap.context import Context, Methods, number
from redcap_async.testing.redcap.exports import check_names
from redcap_async.testing.redcap.state import Project
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer

_TYPES = "text notes dropdown radio checkbox yesno truefalse file calc sql slider descriptive"
_EDITABLE = (
    *("project_title", "project_language", "purpose", "purpose_other", "project_notes"),
    *("custom_record_label", "secondary_unique_field", "is_longitudinal", "surveys_enabled"),
    *("scheduling_enabled", "record_autonumbering_enabled", "randomization_enabled"),
    *("project_irb_number", "project_grant_number", "project_pi_firstname", "project_pi_lastname"),
    *("project_pi_email", "display_today_now_button", "bypass_branching_erase_field_prompt"),
)


def export_metadata(ctx: Context) -> Answer:
    project, fields, forms = ctx.project, ctx.form.names("fields"), ctx.form.names("forms")
    check_names("fields", fields, {spec["field_name"] for spec in project.fields})
    check_names("forms", forms, project.forms)
    rows = [
        spec
        for spec in project.fields
        if not (fields or forms) or spec["field_name"] in fields or spec["form_name"] in forms
    ]
    return ctx.table(rows, "records")


def import_metadata(ctx: Context) -> Answer:
    project, rows, seen = ctx.project, ctx.data(), set()
    for row in rows or [{}]:
        name = row.get("field_name", "")
        if name in seen or not re.fullmatch(r"[a-z]\w*", name) or not row.get("form_name"):
            raise RefusedError(f"The field '{name}' is repeated, badly named, or has no form")
        if row.get("field_type") not in _TYPES.split():
            raise RefusedError(f"The field '{name}' does not have a valid field type")
        seen.add(name)
    before = set(project.forms)
    project.set_fields(rows)
    added = dict.fromkeys(project.forms.keys() - before, 1)
    for holder in (*project.users.values(), *project.roles.values()):
        holder["forms"] |= added
        holder["forms_export"] |= added
    project.repeating = {k: v for k, v in project.repeating.items() if k[1] in ("", *project.forms)}
    return ctx.changed_design("Upload data dictionary", len(rows))


def export_field_names(ctx: Context) -> Answer:
    field = ctx.form.get("field")
    rows = [
        {"original_field_name": c.field, "choice_value": c.code, "export_field_name": c.name}
        for c in ctx.project.columns.values()
        if c.kind != "file" and field in ("", c.field)
    ]
    if not rows:
        raise RefusedError(f"The field '{field}' is not valid")
    return ctx.table(rows, "fields")


def export_instruments(ctx: Context) -> Answer:
    ctx.manage("Export instruments")
    forms = ctx.project.forms.items()
    return ctx.table(
        [{"instrument_name": name, "instrument_label": label} for name, label in forms]
    )


def export_info(ctx: Context) -> Answer:
    ctx.manage("Export project information")
    repeats = {"has_repeating_instruments_or_events": int(bool(ctx.project.repeating))}
    return wire.answer(wire.object_text(ctx.project.info | repeats, ctx.format), ctx.format)


def import_info(ctx: Context) -> Answer:
    count = apply_settings(ctx.project, next(iter(ctx.data()), {}))
    return ctx.changed_design("Modify project settings", count)


def apply_settings(project: Project, given: Mapping[str, Any]) -> int:
    changes = {
        name: number(given[name] or 0) if isinstance(project.info[name], int) else given[name]
        for name in _EDITABLE
        if name in given
    }
    if not project.events and not changes.get("is_longitudinal", 1):
        raise RefusedError("A classic project needs one event, and this one has none")
    project.info |= changes
    return len(changes)


def export_log(ctx: Context) -> Answer:
    form, dags = ctx.form, ctx.project.dags
    try:
        begin = datetime.fromisoformat(form.get("beginTime", "0001-01-01"))
        end = datetime.fromisoformat(form.get("endTime", "9999-01-01"))
    except ValueError:
        raise RefusedError("beginTime and endTime must be like YYYY-MM-DD HH:MM") from None
    rows = [
        {"timestamp": f"{entry['at']:%Y-%m-%d %H:%M}"}
        | {name: entry[name] for name in ("username", "action", "details", "record")}
        for entry in reversed(ctx.project.log)
        if begin <= entry["at"] <= end
        and entry["kind"].startswith(form.get("logtype"))
        and form.get("user") in ("", entry["username"])
        and form.get("record") in ("", entry["record"])
        and form.get("dag") in ("", str(dags.get(entry["dag"], {}).get("data_access_group_id")))
    ]
    ctx.spend(5 * len(rows))
    ctx.manage("Export Logging")
    return ctx.table(rows)


METHODS: Methods = {
    ("metadata", "export"): (export_metadata, "api_export"),
    ("metadata", "import"): (import_metadata, "api_import design"),
    ("exportFieldNames", "export"): (export_field_names, "api_export"),
    ("instrument", "export"): (export_instruments, "api_export"),
    ("project", "export"): (export_info, "api_export"),
    ("project_settings", "import"): (import_info, "api_import design"),
    ("log", "export"): (export_log, "api_export logging"),
}
