"""From the labels in a labels export back to codes and names."""

import html
import re
from collections.abc import Iterable

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Column, Dictionary
from redcap_async.dictionary.suggestions import suggest
from redcap_async.formats.key_columns import DAG, EVENT, INSTRUMENT
from redcap_async.values.spelling import is_quantity

_TAG = re.compile(r"</?[A-Za-z][^<>]*>")
_TICKS = ("checkbox", "yesno", "truefalse")


def plain(label: str) -> str:
    """As two exports of one label agree: REDCap drops markup, and changes quotes and breaks."""
    text = html.unescape(_TAG.sub(" ", label)).replace('"', "'")
    return "".join(text.split()).casefold()


def _loosely(label: str) -> str:
    """A cell that holds the label 1.0 as a number is read as 1."""
    text = plain(label)
    return text.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", text) else text


class _Meanings:
    """The labels of one column, each with the codes that it may stand for."""

    def __init__(self, pairs: Iterable[tuple[str, str]], codes: Iterable[str] = ()) -> None:
        """`pairs` are labels and their codes. `codes` may stand for themselves."""
        self._exact: dict[str, dict[str, None]] = {}
        self._loose: dict[str, dict[str, None]] = {}
        for label, code in pairs:
            self._exact.setdefault(label.strip(), {})[code] = None
            self._loose.setdefault(_loosely(label), {})[code] = None
        self._codes = {plain(code): code for code in codes}

    def code_of(self, text: str, *, is_missing_code: bool = False) -> str:
        found = list(self._exact.get(text) or self._loose.get(_loosely(text)) or ())
        if is_missing_code:
            found = list(dict.fromkeys([*self._exact.get(text, ()), text]))
        if len(found) > 1:
            raise TypeError(
                f"This label fits the codes {' and '.join(map(repr, found))}, so it cannot say "
                'which is meant. Export the data again with raw_or_label="raw".'
            )
        if not found and plain(text) not in self._codes:
            labels = {label.lower(): label for label in self._exact}
            raise TypeError(
                f"This is not one of the labels here. Correct it.{suggest(text, labels)}"
            )
        return found[0] if found else self._codes[plain(text)]


class Labels:
    """Turns a project's labels back into codes and names. It never chooses between two meanings."""

    def __init__(self, design: Design, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._design = design
        self._meanings: dict[str, _Meanings | None] = {}
        labels = list(dictionary.missing_labels.values())
        self._missing = {
            shown: code
            for code, label in dictionary.missing_labels.items()
            for shown in (f"{label} ({code})", label if labels.count(label) == 1 else "")
            if shown
        }

    def code_of(self, name: str, text: str) -> str:
        """Raises TypeError for a label that has no code, or two."""
        if (code := self._missing_code(name, text.strip())) is not None:
            return code
        if name not in self._meanings:
            self._meanings[name] = self._meanings_of(name)
        if not (meanings := self._meanings[name]):
            if name == DAG and not re.fullmatch(r"[a-z0-9_]*", text):
                raise TypeError(
                    "This token may not list the data access groups, so their labels cannot be "
                    f'read. Use unique group names, or pass ignore_columns=["{DAG}"].'
                )
            return text
        text = text.strip()
        is_code = text in self._dictionary.missing_codes and name in self._dictionary.columns
        return text and meanings.code_of(text, is_missing_code=is_code)

    def hides_its_code(self, name: str, text: str) -> bool:
        """Whether the stored code cannot be told from this label, so that it must be left alone."""
        if not (column := self._dictionary.columns.get(name)):
            return False
        return column.has_unknown_choices or (not text and column.has_unlabelled_choice)

    def _missing_code(self, name: str, text: str) -> str | None:
        """Reports show one as "Unknown (UNK)". Its bare label counts where that can be no value."""
        if not (code := self._missing.get(text)) or name not in self._dictionary.columns:
            return None
        column = self._dictionary.columns[name]
        if text != self._dictionary.missing_labels[code]:
            return code
        is_typed = column.choices or is_quantity(column)
        is_a_choice = text in (*column.choices.values(), column.choice_label)
        return code if is_typed and not is_a_choice and text.lower() != text.upper() else None

    def tick_of(self, field: str, label: str) -> str | None:
        """The column of a checkbox's choice. EAV has only the field's name and this label."""
        own = [(column.choice_label, column.name) for column in self._dictionary.ticks_of(field)]
        return _Meanings(own).code_of(label.strip()) if own and label.strip() else None

    def _meanings_of(self, name: str) -> _Meanings | None:
        if name in (EVENT, INSTRUMENT, DAG):
            pairs = self._design.labels.get(name)
            return None if pairs is None else _Meanings(pairs, (code for _, code in pairs))
        column = self._dictionary.columns.get(name)
        return _of_choices(column) if column and column.choices else None


def _of_choices(column: Column) -> _Meanings:
    pairs = [(label, code) for code, label in column.choices.items()]
    if column.kind == "checkbox":  # with export_checkbox_labels, a tick is the choice's label
        pairs.append((column.choice_label, "1"))
    # Codes pass too, unless the labels look like them: then a file of codes would be misread.
    is_clear = all(
        _loosely(label) == code
        or not ({label, _loosely(label)} & column.choices.keys() or label.endswith("%"))
        for label, code in pairs
    )
    if column.kind in _TICKS:
        pairs += [pair for pair in (("true", "1"), ("false", "0")) if is_clear]
    return _Meanings(pairs, column.choices if is_clear or column.kind == "checkbox" else ())
