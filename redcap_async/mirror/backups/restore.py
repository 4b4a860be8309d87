"""A restore: check all, then send groups, records and files, and read them back.

It keeps no state. A second call finds what the first saved by reading the project.
"""

from functools import partial
from pathlib import Path

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, some
from redcap_async.files.locks import reading_in
from redcap_async.mirror.backups.attachments import Attachments
from redcap_async.mirror.backups.backup import Backup, open_backup
from redcap_async.mirror.backups.documents import Documents
from redcap_async.mirror.backups.groups import Groups, is_in_a_group
from redcap_async.mirror.backups.records import Records
from redcap_async.mirror.backups.structure import Structure, fetch_structure
from redcap_async.reports import NotRestored, ProgressCallback, RestoreReport
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import read_dictionary
from redcap_async.transport.tasks import in_thread

_UNSEEN = "The token that made the backup could not see it."
_UNFINISHED = "The latest backup did not finish these, so some may be lacking or older."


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
        if await is_in_a_group(api, structure):
            raise InputError(
                "This token's user is in a data access group, and would put every record there. "
                "Nothing was restored. Use the token of a user who is in none."
            )
        records = Records(api, backup)
        await in_thread(records.survey)
        attachments = Attachments(api, backup, records.files)
        documents = Documents(api, backup.repository)
        groups = Groups(api, backup.groups, records.groups)
        await groups.match(structure)
        records.group_names = groups.names

        for part in (records, attachments, documents):
            await part.refuse_other_data()

        await groups.add_lacking(structure)
        records.group_names = groups.names
        await records.send(progress)
        await attachments.send(meter)
        await documents.send(meter)
        await records.read_back()
    return RestoreReport(
        records=records.sent_ids,
        files=attachments.count + documents.count,
        not_restored=[
            *(NotRestored(record="", field=what, reason=_UNSEEN) for what in backup.unseen),
            *(NotRestored(record="", field=what, reason=_UNFINISHED) for what in backup.unfinished),
            *(cell.left_out(reason) for cell, reason in records.left_out.items()),
            *attachments.left_out,
            *documents.left_out,
        ],
    )


def _check_design(backup: Backup, dictionary: Dictionary, structure: Structure, name: str) -> None:
    """Labels, logic and settings may differ. Columns, types, codes and places may not."""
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
