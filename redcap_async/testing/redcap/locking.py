"""The Locking API module, version 2.1, with its hazards."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote_plus

from redcap_async.testing.redcap import wire
from redcap_async.testing.redcap.context import Context
from redcap_async.testing.redcap.state import Record
from redcap_async.testing.redcap.wire import RefusedError, not_modelled
from redcap_async.testing.server import Answer

_RIGHTS = {
    "lock_records": "Lock/Unlock Records (instrument level)",
    "lock_records_all_forms": "Lock/Unlock Entire Records (record level)",
}


def locking(ctx: Context, page: str) -> Answer:
    kind = ctx.form.get("returnFormat", "xml")
    if page not in ("status", "lock", "unlock") or kind not in ("json", "csv"):
        raise not_modelled("other pages of the Locking API, or its malformed XML replies")
    whole = bool(ctx.form.get("lock_record_level"))  # "false" counts as true
    right = "lock_records_all_forms" if whole else "lock_records"
    if page != "status" and not ctx.rights[right]:
        raise RefusedError(f'You do not have the "{_RIGHTS[right]}" permission', 403)
    rows = _whole_records(ctx, page) if whole else _forms(ctx, page)
    if kind == "json":
        return wire.answer(wire.table_text(rows, kind), kind)
    header = [name if whole or name != "locked" else "lock_status" for name in next(iter(rows), {})]
    lines = [header, *(["" if v is None else str(v) for v in row.values()] for row in rows)]
    return wire.answer("".join(",".join(line) + "\n" for line in lines), kind)


def _whole_records(ctx: Context, page: str) -> list[dict[str, Any]]:
    names = ctx.form.arrays.get("record") or [ctx.form.get("record")]
    if ctx.form.get("format") == "json":
        try:
            names = [str(name) for name in json.loads(ctx.form.get("record"))]
        except (ValueError, TypeError):
            names = []
    if not any(names) or len(set(names)) < len(names):
        raise RefusedError("Record(s) not supplied.")
    if unknown := [name for name in names if not ctx.find(name)]:
        raise RefusedError(
            f"One or more of the supplied records do not exist: {', '.join(unknown)}"
        )
    if (text := ctx.form.get("arm", "1")) not in map(str, ctx.project.arms):
        raise RefusedError("Invalid arm 1")
    arm, events = int(text), ctx.project.events
    records = [ctx.project.records[name.lower()] for name in names]
    outside = [r.name for r in records if all(events[k[0]]["arm_num"] != arm for k in r.rows)]
    if outside and ctx.form.get("arm"):  # it checks only an arm that it is given
        raise RefusedError(
            f"One or more of the supplied records are not part of arm {arm}. "
            f"Invalid record IDs: {', '.join(outside)}"
        )
    rows = []
    for record in records:
        _change(ctx, page, record, record.arm_locks, arm)
        user, when = record.arm_locks.get(arm, (None, None))
        state = {"locked": "1" if user else "0", "username": user, "timestamp": when}
        rows.append({"record": record.name, "arm_num": arm} | state)
    return sorted(rows, key=lambda row: row["locked"] == "0")


def _forms(ctx: Context, page: str) -> list[dict[str, Any]]:
    if ctx.form.get("format") == "json":
        raise RefusedError("JSON format is not yet supported for this type of request.")
    if not (name := unquote_plus(ctx.form.get("record"))):
        raise RefusedError("Record(s) not supplied.")
    if not (record := ctx.find(name)):
        raise RefusedError(f"Record '{name}' not found.")
    rows = []
    for event, form, instance in list(_targets(ctx, record)):
        at = (event, form, instance or 1)  # so an instance with no data stands for instance 1
        _change(ctx, page, record, record.form_locks, at)
        is_own = instance or ctx.form.get("instance", "1") == "1"
        user, when = record.form_locks.get(at, ("", "")) if is_own else ("", "")
        state = {
            "locked": "1" if user else "0" * bool(instance),
            "username": user,
            "timestamp": when,
        }
        place = {"redcap_event_name": event} if ctx.project.longitudinal else {}
        place |= {"instrument": form}
        rows.append({"record": record.name, **place, "instance": instance or "", **state})
    return rows


def _targets(ctx: Context, record: Record) -> Iterator[tuple[str, str, int]]:
    """Event, form and instance, which is 0 where there is no data."""
    project, given = ctx.project, ctx.form.values
    event = given.get("event") if project.longitudinal else None
    form, text = given.get("instrument"), given.get("instance")
    if event is not None and event not in project.events:
        raise RefusedError(f"Invalid event name {event}")
    if form is not None and form not in project.forms:
        raise RefusedError(f"Invalid instrument {form}")
    if text is not None and not (text.isdecimal() and int(text)):
        raise RefusedError(f"Invalid instance value {text}")
    pairs = [
        (e, f)
        for e in ([event] if event else project.events)
        for f in ([form] if form else project.forms)
        if project.has_form(e, f)
    ]
    if event and form and not pairs:
        raise RefusedError(f"Invalid event/instrument combination: {event}/{form}")
    if text and int(text) > 1 and not all(project.key_for(*pair, 2).instance for pair in pairs):
        raise RefusedError(f"Invalid repeating event/instrument combination: {event}/{form}")
    for event, form in pairs:
        own = {column.name for column in project.columns.values() if column.form == form}
        saved = [
            key.instance or 1
            for key, row in sorted(record.rows.items())
            if key.event == event and project.holds(key, form) and (own & row.keys() or key[1])
        ]
        chosen = [instance for instance in saved if not text or instance == int(text)]
        yield from ((event, form, instance) for instance in chosen or [0])


def _change(ctx: Context, page: str, record: Record, locks: dict[Any, Any], at: object) -> None:
    if page == "lock" and at not in locks:
        locks[at] = ctx.username, ctx.project.clock.text()
    elif page != "unlock" or not locks.pop(at, None):
        return
    ctx.log("lock_record", f"Lock/Unlock Record {record.name}", f"Action: {page.title()}", record)
