"""Checks on `filter_logic`. REDCap answers bad logic with all records, or with none."""

import re

from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.logic_syntax import MalformedError, references_in
from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import InputError
from redcap_async.formats.key_columns import DAG, ROW_KEYS

_PART = re.compile(r"[^():]*[^():-](?:\([^()]+\))?(?::.*)?", re.DOTALL)
_WHY = "REDCap would answer with all records or with none, so nothing was sent."


def check_logic(logic: str, dictionary: Dictionary) -> None:
    try:
        references = references_in(logic)
        if not references and re.fullmatch(r"""\s*(?:'[^']*'|"[^"]*")\s*""", logic):
            raise MalformedError(0, "only a quoted text", "Remove the outer quotes.")
        for position, reference in references:
            _check_reference(position, reference, dictionary)
    except MalformedError as error:
        line = logic.count("\n", 0, error.position) + 1
        column = error.position - logic.rfind("\n", 0, error.position)
        place = f"line {line}, " * ("\n" in logic) + f"character {column}"
        near = logic[error.position :][:20].partition("\n")[0]
        raise InputError(
            f"filter_logic has {error.what} at {place}, {near!r}. {error.cure} {_WHY}"
        ) from None


def _check_reference(position: int, reference: str, dictionary: Dictionary) -> None:
    # In [event][field][instance], the field is the last part that is a plain name.
    parts = {re.split(r"[(:]", part)[0]: part for part in reference[1:-1].split("][")}
    names = [name for name in parts if not name.isdigit() and not _is_smart(name)]
    if not all(map(_PART.fullmatch, parts.values())) or all(map(str.isdigit, parts)):
        raise MalformedError(position, "no field", "Write a field as [name] or [box(code)].")
    if not names:
        return
    if names[1:] and names[0] in dictionary.field_forms and "_arm_" not in names[0]:
        raise MalformedError(position, "no operator between two fields", "Add one, such as =.")
    name = names[-1]
    if name not in dictionary.field_forms and name not in (*ROW_KEYS, DAG):
        column = dictionary.columns.get(name)
        cure = f" Write a checkbox as [{column.field}(code)]." if column else ""
        cure = cure or suggest(name, dictionary.field_forms) or " Check its name."
        raise MalformedError(position, f"the unknown field {name!r}", cure.strip())
    if parts[name].endswith(":label"):
        raise MalformedError(position, "a :label, which is only for piping", "Compare the code.")


def _is_smart(name: str) -> bool:
    """Smart variables, such as [event-name], have a hyphen, which no field name can."""
    return "-" in name
