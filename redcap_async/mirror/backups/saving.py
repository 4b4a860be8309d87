"""What an export must be, and must say, to serve as a backup."""

from dataclasses import replace

from redcap_async.errors import InputError
from redcap_async.exports.destinations import Target
from redcap_async.exports.export import Export
from redcap_async.formats.key_columns import DAG
from redcap_async.mirror.backups.structure import Structure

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


def check_ids(export: Export) -> None:
    if export.listing is None:
        raise InputError(
            "This token's export rights hash or withhold record ids, so its backup could not be "
            "restored. Ask for full export rights."
        )


async def unseen_in(export: Export, structure: Structure) -> list[str]:
    """Return what the project has and the token was not sent. The export must have been read."""
    unseen = await export.withheld()
    # REDCap gives a group's member no group column.
    if structure.groups and export.columns and DAG not in export.columns:
        unseen.append(OTHER_GROUPS)
    return unseen
