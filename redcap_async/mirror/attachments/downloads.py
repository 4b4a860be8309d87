"""A folder kept in step with a project's attachments."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import InputError, RedcapError, storage_errors, warn
from redcap_async.exports.selection import Selection
from redcap_async.files.file_hashes import sha256_of, size_and_sha256
from redcap_async.files.writers.atomic import claim, drafting, safe_name
from redcap_async.files.writers.downloads import attachment, check_attachment, stated_name
from redcap_async.formats.key_columns import record_key
from redcap_async.mirror.attachments.index import Entry, FileIndex, folder_of
from redcap_async.mirror.attachments.listing import Holdings, Spot, file_fields, list_files
from redcap_async.mirror.attachments.transfers import GONE, WITHHELD, finished, for_each
from redcap_async.reports import Attachment, AttachmentReport
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import read_fields
from redcap_async.transport.reply import Reply
from redcap_async.transport.tasks import in_thread


async def download_files(api: SessionApi, folder: Path, selection: Selection) -> AttachmentReport:
    meter = Meter(selection.progress)
    api = meter.watch(api)
    recall, index = api.recall(), await in_thread(FileIndex, folder)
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
    await in_thread(_make_private, folder)
    report = AttachmentReport(
        failed=[Attachment(record="", field=f, reason=WITHHELD) for f in found.withheld]
    )
    unknown = {*map(record_key, selection.records or ())} - {*map(record_key, found.records)}
    if unknown and fields and not (selection.dates or selection.filter_logic or selection.events):
        warn(f"{len(unknown):,} of the records asked for are not in the project. Check the ids.")
    for entry in _mark(index, selection, found):
        report.skipped.append(entry.spot.item(path=index.inside(entry.path), reason=GONE))
    await index.save(now=True)
    try:
        await for_each(
            api, list(found.documents.items()), partial(_keep, api, index, report), meter
        )
    finally:
        await index.save(now=True)
    return finished(report, found.documents)


def _mark(index: FileIndex, selection: Selection, found: Holdings) -> list[Entry]:
    """Notes what is still to come, so that no upload takes a part for the whole.

    Returns the entries that have just gone from the server.
    """
    records = None if selection.records is None else set(map(record_key, selection.records))

    def is_covered(key: Spot) -> bool:
        # With a filter or dates, a file that is not listed may still be there.
        if selection.dates or selection.filter_logic or key.field in found.withheld:
            return False
        scope = (key.record, records), (key.field, selection.fields), (key.event, selection.events)
        return all(names is None or own in names for own, names in scope)

    index.missing = {key: spot for key, spot in index.missing.items() if not is_covered(key)}
    for spot in (Spot("", "", field, "") for field in found.withheld):
        index.missing[spot.key] = spot
    for spot, document in found.documents.items():
        if old := index.entries.get(spot.key):
            old.gone = False
        if not old or old.document != document:
            index.missing[spot.key] = spot
    absent = index.entries.keys() - {spot.key for spot in found.documents}
    gone = [
        e for key, e in index.entries.items() if key in absent and is_covered(key) and not e.gone
    ]
    for entry in gone:
        entry.gone = True
    return gone


async def _keep(
    api: SessionApi, index: FileIndex, report: AttachmentReport, job: tuple[Spot, str]
) -> None:
    spot, document = job
    old = index.entries.get(spot.key)
    try:
        if old and old.document == document:
            path = index.inside(old.path)
            if await in_thread(size_and_sha256, path) == (old.size, old.sha256):
                report.skipped.append(spot.item(path=path, reason="It is already there."))
                return
        entry = index.entries[spot.key] = await _download(api, index, spot, document, old)
        index.missing.pop(spot.key, None)
        await index.save(now=False)
        report.saved.append(spot.item(path=index.inside(entry.path)))
    except RedcapError as error:
        report.failed.append(spot.item(reason=str(error)))


async def _download(
    api: SessionApi, index: FileIndex, spot: Spot, document: str, old: Entry | None
) -> Entry:
    relative = folder_of(spot)
    await in_thread(_make_private, folder := index.inside(relative))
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
            sha256=await draft.run(partial(sha256_of, draft.file)),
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
    if target.exists() and not is_repair and size_and_sha256(target) != (new.size, new.sha256):
        target.replace(claim(target.with_stem(f"{target.stem} (replaced)")))
    # By content, since a run that was killed may have moved the old copy already.
    for copy in new.replaced:
        if copy["path"].casefold() == new.path.casefold():
            facts = copy["size"], copy["sha256"]
            others = (path for path in sorted(target.parent.iterdir()) if path != target)
            if aside := next((path for path in others if size_and_sha256(path) == facts), None):
                copy["path"] = aside.relative_to(index.folder).as_posix()


def _make_private(folder: Path) -> None:
    """Each missing folder on the way, which `mkdir` would leave open to others."""
    with storage_errors(folder):
        for missing in reversed([path for path in (folder, *folder.parents) if not path.is_dir()]):
            missing.mkdir(0o700, exist_ok=True)
