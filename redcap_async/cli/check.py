"""redcap-async check"""

from dataclasses import asdict, replace
from importlib.metadata import version as version_of
from typing import Annotated

from typer import Option

from redcap_async import AsyncRedcap, Progress
from redcap_async.cli import terminal
from redcap_async.cli.deep_check import deep_check
from redcap_async.cli.options import Connection, Json, TokenFile, with_groups
from redcap_async.cli.running import Code, run
from redcap_async.session.design_reading import setting
from redcap_async.transport.api import unless_refused
from redcap_async.types import ProjectInfo


@with_groups
def check(
    *,
    connection: Connection,
    deep: Annotated[
        bool,
        Option("--deep", help="Test how the server behaves, on up to 200 records. Reads only."),
    ] = False,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Test the URL, TLS and token, and show the project."""

    async def work() -> Code:
        if deep:
            async with connection.from_environment(token_file) as redcap:
                await _despite_a_ban(redcap)
                return await _report_in_depth(redcap, as_json=as_json)
        # One try: someone is waiting to hear what is wrong.
        async with replace(connection, attempts=1).from_environment(token_file) as redcap:
            info = await _despite_a_ban(redcap)
            version, fields = await redcap.export_version(), await redcap.export_metadata()
            records = await _count_records(redcap, fields[0]["field_name"])
            is_longitudinal = setting(info, "is_longitudinal")
            events = await unless_refused(redcap.export_events()) if is_longitudinal else []
        names = {
            "forms": list(dict.fromkeys(field["form_name"] for field in fields)),
            "events": [event["unique_event_name"] for event in events or ()],
        }
        forms = len(names["forms"])
        result = {
            "version": version,
            "project_id": info.get("project_id"),
            "title": info.get("project_title"),
            "records": records,
            "fields": len(fields),
            "instruments": forms,
            **names,
        }
        if as_json:
            terminal.print_json(result)
        else:
            sizes = map(
                terminal.count, (records, len(fields), forms), ("record", "field", "instrument")
            )
            terminal.say(f"Connected to REDCap {version}, and the token works.")
            terminal.say(f"Project {result['project_id']}: {terminal.one_line(result['title'])}")
            terminal.say(", ".join(sizes))
            for kind, own in names.items():
                if own:
                    terminal.say(f"{kind.title()}: {terminal.one_line(', '.join(own))}")
        return Code.SUCCESS

    run(work, interrupted=lambda: "Nothing was changed.", as_json=as_json)


async def _despite_a_ban(redcap: AsyncRedcap) -> ProjectInfo:
    """An answer shows that a stored ban has been lifted, and lifts it for every process."""
    if shared := redcap._api.channel.shared:
        shared.heeds_ban = False
    info = await redcap.export_project_info()
    if shared:
        await shared.share_ban(is_banned=False)
    return info


async def _count_records(redcap: AsyncRedcap, id_field: str) -> int:
    """The id list gives the total before any row is fetched, unless the ids are hashed."""
    seen: list[Progress] = []
    async with redcap.stream_records(fields=[], progress=seen.append) as rows:
        return seen[0].total or len({row.get(id_field) async for row in rows})


async def _report_in_depth(redcap: AsyncRedcap, *, as_json: bool) -> Code:
    version, ours = await redcap.export_version(), version_of("redcap-async")
    records, findings = await deep_check(redcap)
    if as_json:
        checks = list(map(asdict, findings))
        terminal.print_json(
            {"version": version, "client": ours, "records": records, "checks": checks}
        )
    else:
        terminal.say(f"REDCap {version}, redcap-async {ours}, {terminal.count(records, 'record')}.")
        for finding in findings:
            verdict = "DIFFERS" if finding.differences else "agrees"
            skipped = finding.skipped and f"not checked, since {finding.skipped}"
            terminal.say(f"{finding.check}: {skipped or verdict}.")
            for line in finding.differences:
                terminal.say(f"  {terminal.one_line(line)}")
        terminal.say("This holds no record value or id, so you can paste it into a bug report.")
    has_run = any(not finding.skipped for finding in findings)
    return Code.SUCCESS if has_run and not any(f.differences for f in findings) else Code.FAILURE
