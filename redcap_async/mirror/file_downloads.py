"""A folder kept in step with a project's attachments."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from anyio import to_thread

from redcap_async.bulk.design_memory import Recall
from redcap_async.bulk.design_reading import read_fields
from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.spelling import suggest
from redcap_async.errors import InputError, RedcapError
from redcap_async.exports.selection import Selection
from redcap_async.files.writers.atomic import claim, drafting, safe_name
from redcap_async.files.writers.downloads import attachment, check_attachment, stated_name
from redcap_async.mirror.file_index import Entry, FileIndex, facts_of, folder_of
from redcap_async.mirror.file_listing import (
    WITHHELD,
    Spot,
    file_fields,
    finished,
    for_each,
    list_files,
)
from redcap_async.reports import Attachment, AttachmentReport
from redcap_async.transport.api import Api
from redcap_async.transport.reply import Reply, storage_errors


async def download_files(api: Api, folder: Path, selection: Selection) -> AttachmentReport:
    meter = Meter(selection.progress)
    api = meter.watch(api)
    recall, index = Recall(api), await to_thread.run_sync(FileIndex, folder)
    dictionary, info = await read_fields(recall), await recall.get("project")
    owner = str(api.channel.url), str(info.get("project_id"))
    if index.owner not in (None, owner):
        raise InputError(
            f"{folder} holds the files of another project. Choose another folder. If the server "
            "has moved, correct its address in the folder's index.json."
        )
    index.owner, known = owner, file_fields(dictionary)
    for name in selection.fields or ():
        if name not in known:
            raise InputError(f"The project has no file field {name!r}.{suggest(name, known)}")
    fields = known if selection.fields is None else selection.fields
    found = await list_files(api, dictionary, replace(selection, fields=fields))
    await to_thread.run_sync(_make_private, folder)
    report = AttachmentReport(
        failed=[Attachment(record="", field=f, reason=WITHHELD) for f in found.withheld]
    )
    present = {spot.key for spot in found.documents}
    records = None if selection.records is None else set(map(str.lower, selection.records))
    # With a filter or dates, a file that is not listed may still be there.
    for key, entry in () if selection.dates or selection.filter_logic else index.entries.items():
        scope = (key.record, records), (key.field, selection.fields), (key.event, selection.events)
        if (
            all(names is None or own in names for own, names in scope)
            and key.field not in found.withheld
        ):
            entry.gone = key not in present
    try:
        await for_each(
            api, list(found.documents.items()), partial(_keep, api, index, report), meter
        )
    finally:
        await index.save(now=True)
    return finished(report, found.documents)


async def _keep(
    api: Api, index: FileIndex, report: AttachmentReport, job: tuple[Spot, str]
) -> None:
    spot, document = job
    old = index.entries.get(spot.key)
    try:
        if old and old.document == document:
            path = index.inside(old.path)
            if await to_thread.run_sync(facts_of, path) == (old.size, old.sha256):
                report.skipped.append(spot.item(path=path, reason="It is already there."))
                return
        entry = index.entries[spot.key] = await _download(api, index, spot, document, old)
        await index.save(now=False)
        report.saved.append(spot.item(path=index.inside(entry.path)))
    except RedcapError as error:
        report.failed.append(spot.item(reason=str(error)))


async def _download(
    api: Api, index: FileIndex, spot: Spot, document: str, old: Entry | None
) -> Entry:
    relative = folder_of(spot)
    await to_thread.run_sync(_make_private, folder := index.inside(relative))
    async with drafting(folder / ".download") as draft:

        async def read(reply: Reply) -> tuple[Mapping[str, str], int]:
            size = await reply.save(draft.file)
            check_attachment(reply)
            return reply.headers, size

        headers, size = await api.send(attachment("file", **spot.params), read)
        name = stated_name(headers) or "file"
        draft.path = folder / safe_name(name)
        entry = Entry(
            **spot._asdict(),
            document=document,
            name=name,
            path=f"{relative}/{draft.path.name}",
            size=size,
            sha256=await draft.run(partial(_sha256, draft.file)),
        )
        await draft.run(partial(_make_way, index, entry, old))
    return entry


def _make_way(index: FileIndex, new: Entry, old: Entry | None) -> None:
    """Only a damaged copy of the same document, or the same bytes, may be written over."""
    target = index.inside(new.path)
    is_repair = old is not None and (old.document, old.path) == (new.document, new.path)
    new.replaced = [dict(copy) for copy in old.replaced] if old else []
    if old and old.document != new.document:
        new.replaced.append(
            {key: getattr(old, key) for key in ("document", "name", "path", "size", "sha256")}
        )
    if not target.exists() or is_repair or facts_of(target) == (new.size, new.sha256):
        return
    aside = claim(target.with_stem(f"{target.stem} (replaced)"))
    target.replace(aside)
    for copy in new.replaced:
        if copy["path"].casefold() == new.path.casefold():
            copy["path"] = aside.relative_to(index.folder).as_posix()


def _sha256(file: IO[bytes]) -> str:
    file.seek(0)
    digest = hashlib.sha256()
    while block := file.read(2**20):
        digest.update(block)
    return digest.hexdigest()


def _make_private(folder: Path) -> None:
    """Each missing folder on the way, which `mkdir` would leave open to others."""
    with storage_errors(folder):
        for missing in reversed([path for path in (folder, *folder.parents) if not path.is_dir()]):
            missing.mkdir(0o700, exist_ok=True)
