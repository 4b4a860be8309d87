"""Deleting, renaming, naming and randomizing records."""

from collections.abc import Callable

from redcap_async.testing.redcap import wire
from redcap_async.testing.redcap.context import Context, Methods, number
from redcap_async.testing.redcap.state import Key, Project, Record
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer


def next_name(ctx: Context) -> str:
    dag = ctx.project.dags.get(ctx.project.users[ctx.username]["data_access_group"])
    prefix = f"{dag['data_access_group_id']}-" if dag else ""
    tails = (name.removeprefix(prefix) for name in ctx.project.records if name.startswith(prefix))
    return prefix + str(max((int(tail) for tail in tails if tail.isdecimal()), default=0) + 1)


def drop_rows(project: Project, record: Record, doomed: Callable[[Key], bool]) -> None:
    record.rows = {key: row for key, row in record.rows.items() if not doomed(key)}
    record.files = {at: file for at, file in record.files.items() if at[0] in record.rows}
    if not record.rows:
        del project.records[record.name.lower()]


def delete_records(ctx: Context) -> Answer:
    project, form = ctx.project, ctx.form
    known = [name for name in form.arrays.get("records", ()) if ctx.find(name)]
    names = dict.fromkeys(name.lower() for name in ctx.to_delete("records", set(known)))
    records = [project.records[name] for name in names]
    instrument, event = form.get("instrument"), form.get("event")
    if instrument and instrument not in project.forms:
        raise RefusedError(f"The instrument '{instrument}' does not exist")
    if not project.longitudinal and not instrument:
        event = ""
    if project.longitudinal and not event and form.get("repeat_instance"):
        instrument = ""  # as a real server did
    event = project.event_or_only(event) if instrument or event else ""
    # Without an instrument or an event, REDCap ignores the instance and deletes everything.
    instance = number(form.get("repeat_instance", "1" if instrument else "0")) if event else 0
    in_arm = _arm_test(ctx)

    def chosen(key: Key) -> bool:
        return in_arm(key) and event in ("", key.event) and instance in (0, key.instance or 1)

    for record in records:
        forms = [instrument] if instrument else project.forms
        if any(
            ctx.is_locked(record, key, name)
            for key in filter(chosen, record.rows)
            for name in forms
        ):
            raise RefusedError(f"The record '{record.name}' is locked, so it cannot be deleted")
    for record in records:
        if form.flag("delete_logging") and not event:
            project.log = [entry for entry in project.log if entry["record"] != record.name]
        kind, verb = ("record_edit", "Update") if event else ("record_delete", "Delete")
        ctx.log(kind, f"{verb} record (API) {record.name}", f"{event} {instrument}".strip(), record)
        if instrument:
            _clear_form(project, record, instrument, chosen)
        else:
            drop_rows(project, record, chosen)
    return ctx.text(len(records))


def rename_record(ctx: Context) -> Answer:
    project, record, in_arm = ctx.project, ctx.record(), _arm_test(ctx)
    name = ctx.form.get("new_record_name")
    moved = {key: row for key, row in record.rows.items() if in_arm(key)}
    target = project.records.get(name.lower()) or Record(name, dag=record.dag)
    if not name or not moved or (target is not record and any(map(in_arm, target.rows))):
        raise RefusedError(f'The record cannot be renamed: "{name}" is blank or already exists')
    if record.arm_locks or record.form_locks:
        raise RefusedError(f"The record '{record.name}' is locked, so it cannot be renamed")
    old_name = record.name
    if target is not record:
        target.rows |= moved
        target.files |= {at: file for at, file in record.files.items() if at[0] in moved}
        drop_rows(project, record, in_arm)
    target.name = name
    project.records[name.lower()] = target
    ctx.log("record_edit", f"Update record (API) {name}", f"Renamed from '{old_name}'", target)
    return ctx.text(1)


def randomize_record(ctx: Context) -> Answer:
    """Failures come as plain text with status 200."""
    identifier = ctx.form.get("randomization_id")
    setup, record = ctx.project.randomizations.get(identifier), ctx.find(ctx.form.get("record"))
    if not setup or not record:
        return ctx.text("Invalid data supplied")
    if record.rows.get(setup["key"], {}).get(setup["field"]):
        return ctx.text("Cannot randomize. The record has already been randomized.")
    if not setup["allocations"]:
        return ctx.text("Cannot randomize. No allocations are left.")
    position, value = setup["allocations"].pop(0)
    record.rows.setdefault(setup["key"], {})[setup["field"]] = value
    ctx.log("record_edit", f"Randomize record (API) {record.name}", "", record)
    result = {
        "randomization_id": int(identifier),
        "record": record.name,
        "target_field": value,
        "target_field_name": setup["field"],
    }
    if ctx.form.flag("returnAlt"):
        result["target_field_alt"] = str(position)
    return wire.answer(wire.object_text(result, ctx.format), ctx.format)


def _arm_test(ctx: Context) -> Callable[[Key], bool]:
    arm = number(ctx.form.get("arm", "0"))
    if arm and arm not in ctx.project.arms:
        raise RefusedError(f"The arm {arm} does not exist")
    return lambda key: arm in (0, ctx.project.events[key.event]["arm_num"])


def _clear_form(project: Project, record: Record, form: str, chosen: Callable[[Key], bool]) -> None:
    own = {column.name for column in project.columns.values() if column.form == form}
    for key in list(filter(chosen, record.rows)):
        record.rows[key] = {name: v for name, v in record.rows[key].items() if name not in own}
        record.files = {at: f for at, f in record.files.items() if at[0] != key or at[1] not in own}
        if key.instrument == form:
            del record.rows[key]
            if not record.rows:  # the record itself stays
                record.rows[Key(key.event)] = {}


METHODS: Methods = {
    ("record", "delete"): (delete_records, "record_delete"),
    ("record", "rename"): (rename_record, "record_rename"),
    ("record", "randomize"): (randomize_record, "random_perform"),
    ("generateNextRecordName", "export"): (lambda ctx: ctx.text(next_name(ctx)), "api_export"),
}
