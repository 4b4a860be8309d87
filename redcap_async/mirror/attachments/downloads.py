"""A folder kept in step with a project's attachments."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import anyio

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import InputError, warn
from redcap_async.exports.selection import Selection
from redcap_async.files.file_hashes import sha256_of, size_and_sha256
from redcap_async.files.locks import make_private, writing_in
from redcap_async.files.writers.atomic import claim, drafting, safe_name
from redcap_async.files.writers.downloads import attachment, save_attachment
from redcap_async.formats.key_columns import record_key
from redcap_async.mirror.attachments.index import Entry, FileIndex, folder_of
from redcap_async.mirror.attachments.listing import Holdings, Spot, file_fields, list_files
from redcap_async.mirror.attachments.transfers import GONE, WITHHELD, finished, for_each
from redcap_async.reports import Attachment, AttachmentReport
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import read_dictionary
from redcap_async.transport.tasks import in_thread


async def download_files(api: SessionApi, folder: Path, selection: Selection) -> AttachmentReport:
    meter = Meter(selection.progress)
    api = meter.watch(api)
    recall = api.recall()
    dictionary, info = await read_dictionary(recall), await recall.get("project")
    known = file_fields(dictionary)
    for name in selection.fields or ():
        if name not in known:
            raise InputError(f"The project has no file field {name!r}.{suggest(name, known)}")
    fields = known if selection.fields is None else selection.fields
    with writing_in(folder):
        index = await in_thread(FileIndex, folder)
        index.claim(str(api.channel.url), info.get("project_id"))
        found = await list_files(api, dictionary, replace(selection, fields=fields))
        unknown = {*map(record_key, selection.records or ())} - {*map(record_key, found.records)}
        if (
            unknown
            and fields
            and not (selection.dates or selection.filter_logic or selection.events)
        ):
            warn(
                f"{len(unknown):,} of the records asked for are not in the project. Check the ids."
            )
        gone = _mark(index, selection, found)
        try:
            report = await _download_what_differs(api, index, found, meter)
        finally:
            with anyio.CancelScope(shield=True):
                await in_thread(index.forget_what_is_not_there)
                await index.save()
    kept = (entry for entry in gone if entry.spot.key in index.entries)
    report.skipped.extend(
        entry.spot.item(path=index.inside(entry.path), reason=GONE) for entry in kept
    )
    report.failed.extend(Attachment(record="", field=f, reason=WITHHELD) for f in found.withheld)
    return finished(report, found.documents)


async def _download_what_differs(
    api: SessionApi, index: FileIndex, found: Holdings, meter: Meter
) -> AttachmentReport:
    report, lacking = AttachmentReport(), []
    for spot, document in found.documents.items():
        old = index.entries.get(spot.key)
        if old and old.document == document and await in_thread(index.is_intact, old):
            report.skipped.append(
                spot.item(path=index.inside(old.path), reason="It is already there.")
            )
        else:
            index.missing[spot.key] = spot
            lacking.append(spot)
    await index.save()

    async def keep(spot: Spot) -> None:
        entry = await _download(api, index, spot, found.documents[spot])
        index.entries[spot.key] = entry
        index.missing.pop(spot.key, None)
        report.saved.append(spot.item(path=index.inside(entry.path)))
        await index.changed(len(index.entries) + len(index.missing))

    meter.done = len(report.skipped)
    for spot, error in await for_each(api, lacking, keep, meter):
        report.failed.append(spot.item(reason=str(error)))
    return report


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


async def _download(api: SessionApi, index: FileIndex, spot: Spot, document: str) -> Entry:
    relative = folder_of(spot)
    await in_thread(make_private, folder := index.inside(relative))
    async with drafting(folder / ".download") as draft:
        name, size = await save_attachment(api, attachment("file", **spot.params), draft.file)
        name = name or "file"
        draft.path = folder / safe_name(name)
        entry = Entry(
            **spot._asdict(),
            document=document,
            name=name,
            path=f"{relative}/{draft.path.name}",
            size=size,
            sha256=await draft.run(partial(sha256_of, draft.file)),
        )
        await draft.run(partial(_make_way, index, entry, index.entries.get(spot.key)))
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
