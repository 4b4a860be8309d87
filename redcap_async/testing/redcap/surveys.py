"""Survey links, codes and participants. The links lead nowhere: no survey can be taken."""

import base64
import hashlib

from redcap_async.testing.redcap.context import Context, Methods
from redcap_async.testing.redcap.state import Key, Record, natural
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer

_RIGHTS = "api_export manage_survey_participants"


def export_link(ctx: Context) -> Answer:
    return ctx.text(_link(ctx, *_response(ctx)))


def export_access_code(ctx: Context) -> Answer:
    return ctx.text(_code(ctx, 9, *_response(ctx)))


def export_return_code(ctx: Context) -> Answer:
    record, form, key = _response(ctx)
    if not ctx.project.surveys[form]:
        raise RefusedError("The 'Save & Return Later' feature is not enabled for this survey")
    return ctx.text(_code(ctx, 8, record, form, key))


def export_queue_link(ctx: Context) -> Answer:
    if not ctx.project.survey_queue:
        raise RefusedError("The Survey Queue has not been enabled in this project")
    return ctx.text(f"{ctx.origin}/surveys/?sq={_code(ctx, 10, ctx.record(), '', Key(''))}")


def export_participants(ctx: Context) -> Answer:
    form = _survey(ctx)
    first, rows, events = ctx.key(form), [], ctx.project.events
    for record in sorted(
        filter(ctx.visible, ctx.project.records.values()), key=lambda r: natural(r.name)
    ):
        if all(
            events[key.event]["arm_num"] != events[first.event]["arm_num"] for key in record.rows
        ):
            continue
        for key in [key for key in sorted(record.rows) if key[:2] == first[:2]] or [first]:
            taken = record.rows.get(key, {}).get(f"{form}_timestamp", "")
            row = {
                "email": "",
                "email_occurrence": 1,
                "identifier": "",
                "record": record.name,
                "invitation_sent_status": 0,
                "invitation_send_time": "",
                "response_status": {"": 0, "[not completed]": 1}.get(taken, 2),
                "survey_access_code": _code(ctx, 9, record, form, key),
                "survey_link": _link(ctx, record, form, key),
            }
            rows.append(row)
    return ctx.table(rows)


def _survey(ctx: Context) -> str:
    if (form := ctx.form.get("instrument")) not in ctx.project.surveys:
        raise RefusedError(f"The instrument '{form}' has not been enabled as a survey")
    return form


def _response(ctx: Context) -> tuple[Record, str, Key]:
    form = _survey(ctx)
    return ctx.record(), form, ctx.key(form)


def _link(ctx: Context, record: Record, form: str, key: Key) -> str:
    return f"{ctx.origin}/surveys/?s={_code(ctx, 16, record, form, key)}"


def _code(ctx: Context, length: int, record: Record, form: str, key: Key) -> str:
    """The same for the same response, every time."""
    identity = repr((ctx.project.info["project_id"], length, record.name, form, key))
    return base64.b32encode(hashlib.sha256(identity.encode()).digest()).decode()[:length]


METHODS: Methods = {
    ("surveyLink", "export"): (export_link, _RIGHTS),
    ("surveyAccessCode", "export"): (export_access_code, _RIGHTS),
    ("surveyReturnCode", "export"): (export_return_code, _RIGHTS),
    ("surveyQueueLink", "export"): (export_queue_link, _RIGHTS),
    ("participantList", "export"): (export_participants, _RIGHTS),
}
