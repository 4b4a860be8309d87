"""A project's data dictionary, by exported column."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from redcap_async.errors import BadReplyError
from redcap_async.formats.key_columns import SURVEY_ID

_FIXED_CHOICES = {
    "yesno": {"1": "Yes", "0": "No"},
    "truefalse": {"1": "True", "0": "False"},
    "status": {"0": "Incomplete", "1": "Unverified", "2": "Complete"},
    "checkbox": {"1": "Checked", "0": "Unchecked"},
}
_OLD_NAMES = {"int": "integer", "float": "number", "date": "date_ymd", "datetime": "datetime_ymd"}
_ONTOLOGY = re.compile(r"\s*\w+:")  # such as BIOPORTAL:ICD10
_COMPUTED = re.compile(r"@CALC(?:TEXT|DATE)\s*\(")


@dataclass(frozen=True, slots=True)
class Column:
    """One column of a flat export. A checkbox field has one for each choice."""

    name: str
    field: str
    form: str
    kind: str
    """REDCap's field type, or "status" for a form's `_complete` column."""
    label: str
    choices: Mapping[str, str]
    validation: str = ""
    minimum: str = ""
    maximum: str = ""
    importable: bool = True
    is_identifier: bool = False
    choice_code: str = ""
    choice_label: str = ""
    """These two are of a checkbox's column."""
    has_unknown_choices: bool = False
    """Whether it holds codes of an ontology or an SQL query, which the dictionary does not list."""
    has_unlabelled_choice: bool = False
    """Whether a blank in a labels export may stand for a code."""

    @property
    def decimal_mark(self) -> str:
        return "," if self.validation.endswith("comma_decimal") else "."


class Dictionary:
    """A project's fields, as the columns of a flat export and in that order.

    It never changes, so calls can share it.
    """

    def __init__(
        self,
        metadata: Sequence[Mapping[str, Any]],
        *,
        missing_labels: Mapping[str, str] | None = None,
        field_names: Iterable[Mapping[str, Any]] = (),
        forms: Iterable[str] = (),
    ) -> None:
        """`forms` adds the instruments that have no fields, which the metadata cannot show."""
        if not metadata or not all("field_name" in row for row in metadata):
            raise BadReplyError("The server's reply is not a data dictionary. Check the URL.")
        self.metadata = metadata
        self.id_field = str(metadata[0]["field_name"])
        self.missing_labels = dict(missing_labels or {})
        """The label of each missing-data code."""
        self.missing_codes = frozenset(self.missing_labels)
        self._field_names = list(field_names)
        # The server's own names for checkbox columns win over our rule for making them.
        self._checkbox_names: dict[str, dict[str, str]] = {}
        for row in self._field_names:
            if (code := str(row.get("choice_value", ""))) != "":
                names = self._checkbox_names.setdefault(row["original_field_name"], {})
                names[code] = row["export_field_name"]
        self.forms: dict[str, list[Column]] = {}
        self.field_forms: dict[str, str] = {}
        for row in metadata:
            text = {key: "" if value is None else str(value) for key, value in row.items()}
            form = text.get("form_name", "")
            self.field_forms[text["field_name"]] = form
            self.forms.setdefault(form, []).extend(self._columns_of(text, form))
        if not self.forms.keys() >= (listed := dict.fromkeys(forms)).keys():
            self.forms = {form: self.forms.get(form, []) for form in (*listed, *self.forms)}
        for form, columns in self.forms.items():
            name = f"{form}_complete"
            self.field_forms[name] = form
            columns.append(
                Column(name, name, form, "status", "Complete?", _FIXED_CHOICES["status"])
            )
        self.columns = {c.name: c for columns in self.forms.values() for c in columns}

    def with_forms(self, forms: Collection[str]) -> "Dictionary":
        """Return one that has all these instruments, in this order, even those with no fields."""
        if self.forms.keys() >= set(forms):
            return self
        labels, names = self.missing_labels, self._field_names
        return Dictionary(self.metadata, missing_labels=labels, field_names=names, forms=forms)

    def with_forms_of(self, columns: Iterable[str]) -> "Dictionary":
        """A status column that the server knows, and we do not, is of a form with no fields."""
        unknown = (name for name in columns if name not in self.columns)
        forms = [name.removesuffix("_complete") for name in unknown if name.endswith("_complete")]
        return self.with_forms([*self.forms, *forms])

    def form_of(self, column: str) -> str | None:
        if column in self.columns:
            return self.columns[column].form
        if self.is_timestamp(column):
            return column.removesuffix("_timestamp")
        return self.field_forms.get(column) or self.field_forms.get(column.partition("___")[0])

    def ticks_of(self, field: str) -> list[Column]:
        """The columns of a checkbox field, and none for any other."""
        form = self.forms.get(self.field_forms.get(field, ""), ())
        return [column for column in form if column.field == field and column.kind == "checkbox"]

    def is_timestamp(self, column: str) -> bool:
        form = column.removesuffix("_timestamp")
        return form != column and form in self.forms and column not in self.columns

    def is_read_only(self, column: str) -> bool:
        if column in self.columns:
            return not self.columns[column].importable
        return column == SURVEY_ID or self.is_timestamp(column)

    def select(self, fields: Sequence[str], forms: Sequence[str]) -> list[str]:
        """The columns that an export of these fields and forms has, in order."""
        wanted, whole = {self.id_field, *fields}, set(forms)
        return [
            name
            for name, column in self.columns.items()
            if name in wanted or column.field in wanted or column.form in whole
        ]

    def _columns_of(self, row: Mapping[str, str], form: str) -> list[Column]:
        name, kind = row["field_name"], row.get("field_type", "text")
        label, annotation = row.get("field_label", ""), row.get("field_annotation", "")
        has_list = kind in ("radio", "dropdown", "checkbox")
        source = row.get("select_choices_or_calculations", "")
        stated = _stated_choices(source) if has_list else {}
        listed = {code: text or code for code, text in stated.items()}
        is_identifier = row.get("identifier", "").strip().lower() in ("y", "yes", "1")
        if kind == "descriptive":
            return []
        if kind == "checkbox":
            missing = () if "@NOMISSING" in annotation else sorted(self.missing_codes)
            theirs = self._checkbox_names.get(name, {})
            names = {checkbox_column(name, code): code for code in (() if theirs else listed)}
            names |= {column: code for code, column in theirs.items()}
            for code in (code for code in missing if code not in theirs):
                names.setdefault(checkbox_column(name, code), code)
            labels = {**self.missing_labels, **stated}
            labels = {code.lower(): text for code, text in labels.items()} | labels
            ticks = _FIXED_CHOICES[kind]
            return [
                Column(
                    column,
                    name,
                    form,
                    kind,
                    f"{label} (choice={labels.get(code, code)})",
                    ticks,
                    choice_label=labels.get(code) or code,
                    has_unlabelled_choice=labels.get(code) == "",
                    choice_code=code,
                    is_identifier=is_identifier,
                )
                for column, code in names.items()
            ]
        # Other types use this cell for other things, such as "autocomplete".
        validation = row.get("text_validation_type_or_show_slider_number", "") * (kind == "text")
        is_computed = kind == "text" and _COMPUTED.search(annotation)
        column = Column(
            name,
            name,
            form,
            kind,
            label,
            listed if kind in ("radio", "dropdown") else _FIXED_CHOICES.get(kind, {}),
            "integer" if kind == "slider" else _OLD_NAMES.get(validation, validation),
            row.get("text_validation_min", ""),
            row.get("text_validation_max", ""),
            importable=kind not in ("calc", "file") and not is_computed,
            is_identifier=is_identifier,
            has_unknown_choices=kind == "sql" or (kind == "text" and bool(_ONTOLOGY.match(source))),
            has_unlabelled_choice="" in stated.values(),
        )
        return [column]


def parse_choices(text: str) -> dict[str, str]:
    """Return each code with its label. A code that has none stands for itself."""
    return {code: label or code for code, label in _stated_choices(text).items()}


def _stated_choices(text: str) -> dict[str, str]:
    """An item with no code is the rest of a label that holds a pipe, or else its own code."""
    choices: dict[str, str] = {}
    for line in re.split(r"\\n|\n", text):
        coded = None
        for item in filter(str.strip, line.split("|")):
            code, comma, label = item.partition(",")
            if comma:
                choices[coded := code.strip()] = label
            elif coded and coded.isdecimal() and item.strip().isdecimal():
                choices[coded := item.strip()] = ""  # Among numbered choices, it is one more.
            elif coded:
                choices[coded] += f"|{item}"
            else:
                choices[item.strip()] = item
    return {code: label.strip() for code, label in choices.items() if code}


def checkbox_column(field: str, code: str) -> str:
    return f"{field}___" + re.sub(r"[^a-z0-9_]", "", re.sub(r"[-.]", "_", code.lower()))
