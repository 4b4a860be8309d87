"""A study with two sites and each kind of event and group, and a way to alter its replies."""

from dataclasses import replace

import httpx

import redcap_async as ra
from redcap_async.testing import OpenClinicaSandbox
from tests.support import NO_WAIT

FORMS = {
    "F_VITALS": ["I_PULSE", "I_SYS", "I_DIA"],
    "F_AE": ["I_TERM", "I_GRADE"],
    "F_CM": ["I_DRUG"],
}


def new_sandbox(**options):
    sandbox = OpenClinicaSandbox(job_seconds=0, **options)
    sandbox.add_study(
        "S",
        sites=["NORTH", "SOUTH"],
        forms=FORMS,
        events=["SE_BASE"],
        repeating_events=["SE_VISIT"],
        common_events=["SE_LOG"],
        repeating_groups=["IG_BP"],
    )
    return sandbox


def pulse(value="72", who="1", **changes):
    item = ra.OdmItem("", "SE_BASE", "F_VITALS", "IG_V", "I_PULSE", value, study="S")
    return replace(item, **{"participant_id": who, "event_start_date": "2024-01-31"} | changes)


def pressure(value, row=None, **changes):
    return pulse(value, **{"group": "IG_BP", "item": "I_SYS", "group_repeat": row} | changes)


def adverse(value, item="I_TERM", **changes):
    place = {"event": "SE_LOG", "form": "F_AE", "group": "IG_AE", "event_start_date": None}
    return pulse(value, item=item, **place | changes)


async def imported(session, source, **options):
    return await (await session.import_clinical_data(source, **options)).wait()


def tapped(sandbox, tap=lambda request, reply: None, **options):
    """A session, and its requests' paths. `tap` may return a reply in place of the sandbox's."""
    direct, paths = sandbox._client_options({})["http_client"], []
    sandbox._tokens["ready"] = float("inf")

    async def answer(request):
        paths.append(request.url.path.partition("/api/")[2] + " design" * is_design(request))
        reply = await direct.send(request)
        return tap(request, reply) or httpx.Response(reply.status_code, content=reply.content)

    client = httpx.AsyncClient(transport=httpx.MockTransport(answer))
    options = {"token": "ready", "retry": NO_WAIT, "http_client": client} | options
    return sandbox.connect(**options), paths


def is_design(request):
    return request.url.params.get("clinicaldata") == "n"


def refuse_the_design(request, reply):
    return httpx.Response(200, text="errorCode.noRoleSetUp") if is_design(request) else None
