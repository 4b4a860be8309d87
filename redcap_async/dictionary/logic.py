"""Checks on `filter_logic`. REDCap answers bad logic with all records, or with none."""

import re

from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.spelling import suggest
from redcap_async.errors import InputError
from redcap_async.formats.base import DAG, ROW_KEYS

_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", re.DOTALL)
_QUOTED_OR_COMMENT = re.compile(
    _QUOTED.pattern + r"|^[ \t]*(?://|#)[^\n]*", re.DOTALL | re.MULTILINE
)
_VARIABLE = re.compile(r"(?:\[[^\[\]]*\])+")
_WHY = "REDCap would answer with all records or with none, so nothing was sent."


def check_logic(logic: str, dictionary: Dictionary) -> None:
    bare = _QUOTED_OR_COMMENT.sub(" ", logic)
    if "'" in bare or '"' in bare:
        raise InputError(f"filter_logic has a quote that is never closed. {_WHY}")
    rest, depth = _VARIABLE.sub(" ", bare), 0
    for character in rest:
        depth += (character == "(") - (character == ")")
        if depth < 0:
            break
    if depth or "[" in rest or "]" in rest:
        raise InputError(f"filter_logic has unbalanced brackets. {_WHY}")
    for variable in _VARIABLE.findall(bare):
        # In [event][field][instance], the field is the last part that is a plain name.
        parts = [re.split(r"[(:]", part)[0] for part in variable[1:-1].split("][")]
        names = [part for part in parts if not part.isdigit() and not _is_smart(part)]
        if names and names[-1] not in dictionary.field_forms and names[-1] not in (*ROW_KEYS, DAG):
            column = dictionary.columns.get(names[-1])
            cure = f" Write a checkbox as [{column.field}(code)]." if column else ""
            raise InputError(
                f"filter_logic names the unknown field {names[-1]!r}."
                f"{cure or suggest(names[-1], dictionary.field_forms)} {_WHY}"
            )


def _is_smart(name: str) -> bool:
    """Smart variables, such as [event-name], have a hyphen, which no field name can."""
    return "-" in name
