"""A restore: check all, then send groups, records and files, and read them back.

It keeps no state. A second call finds what the first saved by reading the project.
"""

from functools import partial
from pathlib import Path

import orjson

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, some
from redcap_async.files.locks import reading_in
from redcap_async.mirror.backups.attachments import Attachments
from redcap_async.mirror.backups.backup import Backup, open_backup
from redcap_async.mirror.backups.documents import Documents
from redcap_async.mirror.backups.records import Records
from redcap_async.mirror.backups.structure import Structure, fetch_structure
from redcap_async.reports import NotRestored, ProgressCallback, RestoreReport
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import read_dictionary
from redcap_async.transport.api import reading, writing
from redcap_async.transport.tasks import in_thread

_UNSEEN = "The token that made the backup could not see it."


async def restore(
    api: SessionApi, folder: Path, name: str, progress: ProgressCallback | None
) -> RestoreReport:
    meter = Meter(progress)
    api = meter.watch(api)
    with reading_in(folder):
        backup = await in_thread(open_backup, folder, name)
        dictionary, structure = await gather(
            partial(read_dictionary, api.recall()), partial(fetch_structure, api)
        )
        _check_design(backup, dictionary, structure, name)
        records = Records(api, backup)
        await in_thread(records.survey)
        attachments = Attachments(api, backup, records.files)
        documents = Documents(api, backup.repository)
        groups = (
            await api.rows_if_allowed(reading("dag")) if records.groups or backup.groups else []
        )
        records.group_names = _names_in_project(backup, groups or [])

        for part in (records, attachments, documents):
            await part.refuse_other_data()

        if groups is not None and await _add_groups(api, backup, records.groups, groups):
            records.group_names = _names_in_project(backup, await api.rows(reading("dag")))
        await records.send(progress)
        await attachments.send(meter)
        await documents.send(meter)
        await records.read_back()
    return RestoreReport(
        records=records.ids,
        files=attachments.count + documents.count,
        not_restored=[
            *(NotRestored(record="", field=what, reason=_UNSEEN) for what in backup.unseen),
            *(cell.left_out(reason) for cell, reason in records.left_out.items()),
            *attachments.left_out,
            *documents.left_out,
        ],
    )


def _check_design(backup: Backup, dictionary: Dictionary, structure: Structure, name: str) -> None:
    """Only what decides where a value stands, and which values fit, must be the same."""
    ours, theirs = (
        {
            c.name: (c.form, c.kind, c.validation, c.importable, set(c.choices))
            for c in own.columns.values()
        }
        for own in (backup.dictionary, dictionary)
    )
    differences = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
    others = {
        "the record id field": backup.dictionary.id_field != dictionary.id_field,
        "the missing-data codes": backup.dictionary.missing_codes != dictionary.missing_codes,
        "the events or their instruments": backup.structure.event_forms != structure.event_forms,
        "what repeats": backup.structure.repeating != structure.repeating,
    }
    if differences := [*(what for what, differs in others.items() if differs), *differences]:
        raise InputError(
            f"This project's design differs from the backup's, in {some(differences)}. Nothing was "
            f"restored. Check the token, or make a new project from {name}.design.xml."
        )


def _names_in_project(backup: Backup, groups: list[dict[str, str]]) -> dict[str, str]:
    """A unique name follows its label, but two like labels get theirs by their order."""
    by_label = {group["data_access_group_name"]: group["unique_group_name"] for group in groups}
    if len(by_label) < len(groups):  # Labels cannot tell these apart.
        return {}
    return {name: by_label[label] for name, label in backup.groups.items() if label in by_label}


async def _add_groups(
    api: SessionApi, backup: Backup, used: set[str], groups: list[dict[str, str]]
) -> bool:
    """The web page can leave the groups out of a new project. Return whether any was lacking."""
    present = {
        group[key] for group in groups for key in ("data_access_group_name", "unique_group_name")
    }
    labels = {name: name for name in sorted(used)} | backup.groups
    lacking = [label for label in labels.values() if label not in present]
    if lacking:
        rows = [{"data_access_group_name": label, "unique_group_name": ""} for label in lacking]
        data = orjson.dumps(rows)
        await api.count(writing("dag", idempotent=False, action="import", format="json", data=data))
    return bool(lacking)
