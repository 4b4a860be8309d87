"""Arms, events, their instruments, and what repeats."""

from collections.abc import Collection
from typing import Any

from redcap_async.testing.redcap.context import Context, Methods, number
from redcap_async.testing.redcap.records import drop_rows
from redcap_async.testing.redcap.state import Key, Project, unique_name
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer

_NUMBERS = ("arm_num", "day_offset", "offset_min", "offset_max")


def export_arms(ctx: Context) -> Answer:
    """An arm is not listed until it has an event."""
    numbers = sorted({event["arm_num"] for event in _events(ctx, "arms")})
    return ctx.table([{"arm_num": arm, "name": ctx.project.arms[arm]} for arm in numbers], "arms")


def import_arms(ctx: Context) -> Answer:
    arms = {number(row.get("arm_num")): row.get("name", "") for row in ctx.data()}
    if not all(arms.values()):
        raise RefusedError("Each arm must have a name")
    if ctx.form.flag("override"):
        _erase(ctx, list(ctx.project.events))
        ctx.project.arms = {}
    ctx.project.arms |= arms
    return ctx.changed_design("Import arms", len(arms))


def delete_arms(ctx: Context) -> Answer:
    project = ctx.project
    arms = [int(arm) for arm in ctx.to_delete("arms", set(map(str, project.arms)))]
    _erase(ctx, [name for name, event in project.events.items() if event["arm_num"] in arms])
    project.arms = {arm: name for arm, name in project.arms.items() if arm not in arms}
    return ctx.changed_design("Delete arms", len(arms))


def export_events(ctx: Context) -> Answer:
    hidden = () if ctx.project.info["scheduling_enabled"] else _NUMBERS[1:]
    events = _events(ctx, "events")
    return ctx.table([{k: v for k, v in e.items() if k not in hidden} for e in events], "events")


def import_events(ctx: Context) -> Answer:
    project, changes = ctx.project, []
    for row in ctx.data():
        values: dict[str, Any] = {key: number(row[key]) for key in _NUMBERS if row.get(key)}
        values |= {key: row[key] for key in ("event_name", "custom_event_label") if key in row}
        name = row.get("unique_event_name", "")
        event: dict[str, Any] = {"arm_num": 1} | project.events.get(name, {}) | values
        if not event.get("event_name") or event["arm_num"] not in project.arms:
            raise RefusedError("Each event must have an event_name, and the arm_num of an arm")
        changes.append((name, values, event))
    if ctx.form.flag("override"):
        _erase(ctx, list(project.events))
    for name, values, event in changes:
        old = project.events.get(name, {})
        if any(old.get(key) != event[key] for key in ("event_name", "arm_num")):
            # A unique name follows its label.
            taken, suffix = project.events.keys() - {name}, f"_arm_{event['arm_num']}"
            name, before = unique_name(event["event_name"], taken, suffix), name
            if old:
                project.rename_event(before, name)
        project.put_event(name, values)
    project.info["is_longitudinal"] |= len(project.events) > 1
    return ctx.changed_design("Import events", len(changes))


def delete_events(ctx: Context) -> Answer:
    names = ctx.to_delete("events", ctx.project.events)
    _erase(ctx, names)
    return ctx.changed_design("Delete events", len(names))


def export_mapping(ctx: Context) -> Answer:
    rows = [
        {"arm_num": event["arm_num"], "unique_event_name": event["unique_event_name"], "form": form}
        for event in _events(ctx, "form/event mappings")
        for form in ctx.project.forms
        if (event["unique_event_name"], form) in ctx.project.mapping
    ]
    return ctx.table(rows)


def import_mapping(ctx: Context) -> Answer:
    project = ctx.project
    pairs = {(row.get("unique_event_name", ""), row.get("form", "")) for row in ctx.data()}
    for event, form in pairs:
        if event not in project.events or form not in project.forms:
            raise RefusedError(f"The event '{event}' or the form '{form}' does not exist")
    project.mapping = pairs
    return ctx.changed_design("Import instrument-event mappings", len(pairs))


def export_repeating(ctx: Context) -> Answer:
    project = ctx.project
    if not project.repeating:
        raise RefusedError(
            "You cannot export repeating instruments and events because the project does not "
            "contain any repeating instruments and events"
        )
    return ctx.table(
        [
            ({"event_name": event} if project.longitudinal else {})
            | {"form_name": form, "custom_form_label": project.repeating[event, form]}
            for event in project.events
            for form in ("", *project.forms)
            if (event, form) in project.repeating
        ]
    )


def import_repeating(ctx: Context) -> Answer:
    project, repeating = ctx.project, {}
    for row in ctx.data():
        form = row.get("form_name", "")
        if form not in project.forms and (form or not project.longitudinal):
            raise RefusedError(f"The form '{form}' does not exist")
        event = project.event_or_only(row.get("event_name", ""))
        repeating[event, form] = row.get("custom_form_label", "")
    project.repeating = repeating
    _regroup(project)
    return ctx.changed_design("Set up repeating instruments and events", len(repeating))


def _regroup(project: Project) -> None:
    """What did not repeat becomes instance 1, and the other way round."""
    for record in project.records.values():
        rows: dict[Key, dict[str, str]] = {}
        for key, row in record.rows.items():
            for name, value in row.items() or [("", "")]:
                column = project.columns.get(name)
                new = project.key_for(key.event, column.form if column else key[1], key[2] or 1)
                if new.instance or key.instance <= 1:
                    rows.setdefault(new, {}).update({name: value} if name else {})
                    if file := record.files.pop((key, name), None):
                        record.files[new, name] = file
        record.rows = rows or {Key(next(iter(record.rows)).event): {}}


def _events(ctx: Context, what: str) -> list[dict[str, Any]]:
    if not ctx.project.longitudinal:
        raise RefusedError(f"You cannot export {what} for classic projects")
    arms = ctx.form.names("arms")
    return [e for e in ctx.project.events.values() if not arms or str(e["arm_num"]) in arms]


def _erase(ctx: Context, events: Collection[str]) -> None:
    project = ctx.project
    project.info["is_longitudinal"] = 1
    for record in list(project.records.values()):
        drop_rows(project, record, lambda key: key.event in events)
    project.events = {name: event for name, event in project.events.items() if name not in events}
    project.mapping = {pair for pair in project.mapping if pair[0] not in events}
    project.repeating = {k: label for k, label in project.repeating.items() if k[0] not in events}


METHODS: Methods = {
    ("arm", "export"): (export_arms, "api_export"),
    ("arm", "import"): (import_arms, "api_import design"),
    ("arm", "delete"): (delete_arms, "api_import design"),
    ("event", "export"): (export_events, "api_export"),
    ("event", "import"): (import_events, "api_import design"),
    ("event", "delete"): (delete_events, "api_import design"),
    ("formEventMapping", "export"): (export_mapping, "api_export"),
    ("formEventMapping", "import"): (import_mapping, "api_import design"),
    ("repeatingFormsEvents", "export"): (export_repeating, "api_export design"),
    ("repeatingFormsEvents", "import"): (import_repeating, "api_import design"),
}
