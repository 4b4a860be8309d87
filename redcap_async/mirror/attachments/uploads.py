"""Many files into a project: all checked, then sent, then confirmed by an export."""

import re
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import AttachmentsIncompleteError, InputError, RedcapError
from redcap_async.exports.id_listing import Places
from redcap_async.exports.selection import Selection
from redcap_async.files.locks import reading_in
from redcap_async.files.readers.source import RecordSource
from redcap_async.files.readers.uploads import uploading
from redcap_async.formats.key_columns import record_key
from redcap_async.mirror.attachments.listing import Holdings, Spot, file_fields, list_files
from redcap_async.mirror.attachments.transfers import WITHHELD, finished, for_each
from redcap_async.mirror.attachments.upload_sources import Wanted, folder_in, wanted_from
from redcap_async.reports import AttachmentReport, ProgressCallback
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import read_design, read_dictionary, with_empty_events
from redcap_async.transport.api import writing
from redcap_async.transport.tasks import in_thread


class BadUploadsError(AttachmentsIncompleteError, InputError):
    """The check found problems, and nothing was uploaded."""


async def upload_files(
    api: SessionApi, source: RecordSource, *, overwrite: bool, progress: ProgressCallback | None
) -> AttachmentReport:
    folder = folder_in(source)
    with reading_in(folder) if folder else nullcontext():
        return await _upload(api, source, Meter(progress), overwrite=overwrite)


async def send_file(api: SessionApi, own: Wanted) -> None:
    async with uploading(own.path, None) as file:
        named = replace(file, name=own.name)
        await api.nothing(
            writing("file", idempotent=True, action="import", **own.spot.params, file=named)
        )


def signature_fields(dictionary: Dictionary) -> set[str]:
    kind = "text_validation_type_or_show_slider_number"
    return {row["field_name"] for row in dictionary.metadata if row.get(kind) == "signature"}


async def _upload(
    api: SessionApi, source: RecordSource, meter: Meter, *, overwrite: bool
) -> AttachmentReport:
    api = meter.watch(api)
    (wanted, report), recall = await wanted_from(source), api.recall()
    design = await with_empty_events(recall, await read_design(recall, in_full=True))
    dictionary = await read_dictionary(recall)
    wanted = [replace(own, spot=_with_event(own.spot, design)) for own in wanted]
    before = await _holdings(api, dictionary, wanted)
    await in_thread(_check, wanted, design, dictionary, before)
    sent, waiting = list[Wanted](), list[Wanted]()
    held = {spot.key: document for spot, document in before.documents.items()}
    signatures = signature_fields(dictionary)
    for own in wanted:
        if own.spot.field in signatures:
            report.skipped.append(own.spot.item(path=own.path, reason="REDCap refuses signatures."))
        elif own.spot.field in before.withheld:
            report.failed.append(own.spot.item(path=own.path, reason=WITHHELD))
        elif own.spot.key in held and not overwrite:
            report.skipped.append(
                own.spot.item(path=own.path, reason="The field already holds a file.")
            )
        else:
            waiting.append(own)

    async def send(own: Wanted) -> None:
        await send_file(api, own)
        sent.append(own)

    for own, error in await for_each(api, waiting, send, meter):
        report.failed.append(own.spot.item(path=own.path, reason=str(error)))
    await _confirm(api, dictionary, sent, held, report)
    return finished(report, (own.spot for own in wanted))


async def _confirm(
    api: SessionApi,
    dictionary: Dictionary,
    sent: list[Wanted],
    held: dict[Spot, str],
    report: AttachmentReport,
) -> None:
    """Some versions report success for an upload that failed."""
    reason = (
        "REDCap said that it saved the file, but does not hold it. Check its size and its type."
    )
    try:
        now = {
            spot.key: own
            for spot, own in (await _holdings(api, dictionary, sent)).documents.items()
        }
    except RedcapError as error:
        now, reason = {}, f"It was sent, but could not be confirmed. {error}"
    for own in sent:
        if now.get(own.spot.key) in (None, held.get(own.spot.key)):
            report.failed.append(own.spot.item(path=own.path, reason=reason))
        else:
            report.saved.append(own.spot.item(path=own.path))


async def _holdings(api: SessionApi, dictionary: Dictionary, wanted: list[Wanted]) -> Holdings:
    fields = sorted({own.spot.field for own in wanted}.intersection(file_fields(dictionary)))
    selection = Selection.of({"records": [own.spot.record for own in wanted], "fields": fields})
    return await list_files(api, dictionary, selection)


def _with_event(spot: Spot, design: Design) -> Spot:
    """As an export has it."""
    if design.longitudinal is False:
        return spot._replace(event="")
    events = list(design.event_forms or ())
    return spot._replace(event=events[0]) if len(events) == 1 and not spot.event else spot


def _check(wanted: list[Wanted], design: Design, dictionary: Dictionary, before: Holdings) -> None:
    records = {record_key(record): places for record, places in before.records.items()}
    counts, fields, report = (
        Counter(own.spot.key for own in wanted),
        file_fields(dictionary),
        AttachmentReport(),
    )
    for own in wanted:
        spot = own.spot
        reason: str | None
        if spot.field not in fields:
            reason = f"The project has no file field {spot.field!r}.{suggest(spot.field, fields)}"
        elif spot.key.record not in records:
            reason = "The project has no such record. Import the records first."
        elif counts[spot.key] > 1:
            reason = "Two files are meant for this one field. Keep one."
        else:
            form = dictionary.field_forms[spot.field]
            reason = _misplaced(own, form, design, records[spot.key.record]) or own.problem()
        if reason:
            report.failed.append(spot.item(path=own.path, reason=reason))
    if report.failed:
        raise BadUploadsError(
            f"Nothing was uploaded, because {len(report.failed):,} of {len(wanted):,} files have a "
            f"problem; error.report.failed lists each. The first: {report.failed[0].reason}",
            report=report,
        )


def _misplaced(own: Wanted, form: str, design: Design, places: Places) -> str | None:
    event, instance, events = own.spot.event, own.spot.key.instance, design.event_forms
    if events and event not in events:
        return f"It needs one of the project's unique event names.{suggest(event, events)}"
    if events and form not in events[event]:
        return f"The instrument {form!r} is not designated for the event {event!r}."
    if not re.fullmatch(r"[1-9][0-9]*", instance):
        return 'An instance must be a number from 1. Some servers take "new" for instance 1.'
    if instance == "1" or {(event, form, instance), (event, "", instance)} & set(places):
        return None
    # A copied project may lack an instance that held nothing but its file.
    if own.facts and {(event, form), (event, "")} & set(design.repeating or ()):
        return None
    return "The record has no such instance here. Correct the number, or import the instance first."
