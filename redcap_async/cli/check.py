"""redcap-async check"""

from dataclasses import replace

from redcap_async import AsyncRedcap, Progress
from redcap_async.cli import terminal
from redcap_async.cli.options import Connection, Json, TokenFile, with_groups
from redcap_async.cli.running import Code, run


@with_groups
def check(*, connection: Connection, token_file: TokenFile = None, as_json: Json = False) -> None:
    """Test the URL, TLS and token, and show the project."""

    async def work() -> Code:
        # One try: someone is waiting to hear what is wrong.
        async with replace(connection, attempts=1).from_environment(token_file) as redcap:
            info = await redcap.export_project_info()
            version, fields = await redcap.export_version(), await redcap.export_metadata()
            records = await _count_records(redcap, fields[0]["field_name"])
        forms = len({field["form_name"] for field in fields})
        result = {
            "version": version,
            "project_id": info.get("project_id"),
            "title": info.get("project_title"),
            "records": records,
            "fields": len(fields),
            "instruments": forms,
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
        return Code.SUCCESS

    run(work, interrupted=lambda: "Nothing was changed.", as_json=as_json)


async def _count_records(redcap: AsyncRedcap, id_field: str) -> int:
    """The id list gives the total before any row is fetched, unless the ids are hashed."""
    seen: list[Progress] = []
    async with redcap.stream_records(fields=[], progress=seen.append) as rows:
        return seen[0].total or len({row.get(id_field) async for row in rows})
