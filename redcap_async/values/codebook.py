"""What each exported column is. Codebooks, typed tables and synced databases all ask here."""

import html
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from redcap_async.dictionary.fields import Dictionary
from redcap_async.formats.key_columns import EVENT, INSTANCE, KEY_LABELS, SURVEY_ID
from redcap_async.types import CodebookEntry
from redcap_async.values.types import Kind, kind_of

_ATTRIBUTES = r"(?:\s+[^<>]*=[^<>]*)?\s*/?"
_BREAK = re.compile(rf"</?(?:br|p|div|li|td|th|tr|h[1-6]){_ATTRIBUTES}>", re.IGNORECASE)
_TAG = re.compile(rf"</?[A-Za-z][\w:]*{_ATTRIBUTES}>|<!--.*?-->", re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Description:
    """One column, as its reader needs to know it."""

    column: str
    field: str
    form: str = ""
    label: str = ""
    """As the dictionary has it, with any HTML."""
    kind: Kind = "text"
    field_type: str = ""
    """REDCap's own, such as "radio". It is blank for a column that REDCap adds."""
    is_identifier: bool = False
    choices: Mapping[str, str]
    """Each code, to its label. A checkbox's column has only its own."""
    missing: Mapping[str, str]
    """The same for the missing-data codes that it may hold."""

    @property
    def codes(self) -> dict[str, str]:
        """Its choices, and then its missing-data codes."""
        others = {code: label for code, label in self.missing.items() if code not in self.choices}
        return {**self.choices, **others}


def describe(name: str, dictionary: Dictionary) -> Description:
    if not (column := dictionary.columns.get(name)):
        return Description(
            column=name,
            field=name,
            form=dictionary.form_of(name) or "",
            label="Survey Timestamp" if dictionary.is_timestamp(name) else KEY_LABELS.get(name, ""),
            kind="integer" if name == INSTANCE else "text",
            is_identifier=name == SURVEY_ID,  # It is often a participant's name.
            choices={},
            missing={},
        )
    is_id, is_tick = name == dictionary.id_field, column.kind == "checkbox"
    takes_codes = not (is_id or is_tick or column.kind in ("status", "calc"))
    return Description(
        column=name,
        field=column.field,
        form=column.form,
        label=column.label,
        kind="text" if is_id else kind_of(column),
        field_type=column.kind,
        is_identifier=column.is_identifier,
        choices={column.choice_code: column.choice_label} if is_tick else column.choices,
        missing=dictionary.missing_labels if takes_codes else {},
    )


def codebook(
    dictionary: Dictionary, keys: Sequence[str], event_labels: Mapping[str, str]
) -> list[CodebookEntry]:
    """Describe the columns of a plain export, in its order. `keys` follow the id."""
    id_field, *others = dictionary.columns
    return [
        CodebookEntry(
            column=about.column,
            field=about.field,
            form=about.form,
            label=plain_text(about.label),
            type=about.kind,
            identifier=about.is_identifier,
            choices={
                code: plain_text(label)
                for code, label in (event_labels if about.column == EVENT else about.codes).items()
            },
        )
        for about in (describe(name, dictionary) for name in (id_field, *keys, *others))
    ]


def plain_text(label: str) -> str:
    """Take out a label's HTML. A sign such as that of "<5 mg" stays."""
    return " ".join(html.unescape(_TAG.sub("", _BREAK.sub(" ", label))).split())
