"""What an export must be, and must say, to serve as a backup."""

from dataclasses import replace

from redcap_async.errors import InputError
from redcap_async.exports.destinations import Target
from redcap_async.exports.export import Export
from redcap_async.mirror.backups.groups import is_in_a_group
from redcap_async.mirror.backups.structure import Structure
from redcap_async.mirror.lost_records import is_too_many_to_lose
from redcap_async.transport.api import Api

FORMATS = (".csv", ".json", ".jsonl")
OTHER_GROUPS = "the records of other data access groups"
REPOSITORY = "the File Repository"
_FLAGS = ("exportSurveyFields", "exportDataAccessGroups", "exportBlankForGrayFormStatus")


def as_backup(target: Target) -> Target:
    """Return the target with all that a backup needs, or refuse it."""
    selection = target.selection
    if target.suffix not in FORMATS:
        raise InputError(
            "A backup must keep every value as it is spelt, so its format is csv, json or jsonl. "
            "Export other formats to another folder."
        )
    lists = (selection.records, selection.fields, selection.forms, selection.events)
    if any(names is not None for names in lists) or selection.filter_logic or selection.dates:
        raise InputError(
            "A backup holds whole projects. Leave out the choice of records, fields, forms, events "
            "or dates, and any filter."
        )
    respells = (selection.flags["combineCheckboxOptions"], selection.flags["decimalCharacter"])
    reshapes = (selection.eav, selection.labels, selection.label_headers)
    if any(respells) or any(reshapes) or target.escape_formulas:
        raise InputError(
            "A backup holds raw values in flat rows. Leave out labels, EAV, combined checkboxes, "
            "the decimal character and the escaping of formulas, which would not restore exactly."
        )
    flags = selection.flags | dict.fromkeys(_FLAGS, True)
    # Only JSON is exact on a server that we have not seen.
    selection = replace(selection, flags=flags, wire=selection.wire or "json")
    return replace(target, selection=selection, is_backup=True)


def check_listing(export: Export, records_before: int) -> None:
    """`records_before` are those of the backup that this one would replace."""
    if export.listing is None:
        raise InputError(
            "This token's export rights hash or withhold record ids, so its backup could not be "
            "restored. Ask for full export rights."
        )
    lost = records_before - len(export.listing)
    has_lost_all = records_before > 0 and not export.listing
    if has_lost_all or is_too_many_to_lose(lost, records_before):
        raise InputError(
            f"The project lists {lost:,} fewer records than the {records_before:,} of its backup, "
            "which was left as it is. The token may have been moved into a data access group. If "
            "they should go, move the backup's files out of the folder first."
        )


async def unseen_in(api: Api, export: Export, structure: Structure) -> list[str]:
    """Return what the project has and the token was not sent. The export must have been read."""
    unseen = await export.withheld()
    if await is_in_a_group(api, structure):
        unseen.append(OTHER_GROUPS)
    return unseen
