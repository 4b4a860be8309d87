"""The calls that export one selection from one project."""

from collections.abc import Iterable, Iterator, Sequence

from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.logic import check_logic
from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import InputError
from redcap_async.exports.selection import Selection
from redcap_async.exports.unknown_names import check_known
from redcap_async.formats.key_columns import DAG, ROW_KEYS, SURVEY_ID
from redcap_async.transport.api import Call
from redcap_async.transport.body import MAX_ARRAY_ITEMS

_MOST_FIELDS_AS_ARRAY = 300
# Real servers take comma lists of ids, but none is known to have been tried with a longer one.
_MOST_IDS_AS_LIST = 5000
# Fields and forms.
Part = tuple[list[str], list[str]]


class Requests:
    """Makes every call of one export, so that all ask for the same selection.

    Making it checks the selection's names against the dictionary.
    """

    def __init__(self, selection: Selection, dictionary: Dictionary) -> None:
        self.selection = selection
        self.dictionary = dictionary
        self.id_column = "record" if selection.eav else dictionary.id_field
        self._forms = [form.replace(" ", "_") for form in selection.forms or ()]
        for form in self._forms:
            if form not in dictionary.forms:  # REDCap may answer with every form
                raise InputError(
                    f"The project has no form {form!r}.{suggest(form, dictionary.forms)}"
                )
        if selection.filter_logic:
            check_logic(selection.filter_logic, dictionary)
        # REDCap adds these itself, some only with a flag, and refuses a request that names them.
        named = selection.fields or []
        stamps = list(filter(dictionary.is_timestamp, named))
        self.added = [name for name in (*ROW_KEYS, DAG, SURVEY_ID) if name in named] + stamps
        self._fields = [name for name in named if name not in (*self.added, dictionary.id_field)]
        # A checkbox's columns are left to the server, which has its own names for some.
        plain = (name for name in self._fields if "___" not in name)
        check_known("field", plain, dictionary.field_forms)
        whole = selection.is_whole_records
        self.columns = (
            list(dictionary.columns) if whole else dictionary.select(self._fields, self._forms)
        )
        self._flags = dict(selection.flags)
        self._carriers: list[str] = []
        if not selection.eav:
            self._flag_what_is_named(stamps)
        used = len(self._forms) + len(selection.events or ())
        used += len(self._fields) + 1 if len(self._fields) < _MOST_FIELDS_AS_ARRAY else 0
        self.most_ids = max(1, MAX_ARRAY_ITEMS - used)
        """How many one call can name as an array. A call for more sends them as a comma list."""

    def most_to_name(self, ids: Iterable[str]) -> int:
        """Return how many of these one call can name. A comma list loses commas and end spaces."""
        if any("," in record or record != record.strip() for record in ids):
            return self.most_ids
        return _MOST_IDS_AS_LIST

    def _flag_what_is_named(self, stamps: list[str]) -> None:
        if DAG in self.added:
            self._flags["exportDataAccessGroups"] = True
        if stamps or SURVEY_ID in self.added:
            self._flags["exportSurveyFields"] = True
        # A timestamp comes only with some column of its form.
        statuses = (f"{name.removesuffix('_timestamp')}_complete" for name in stamps)
        self._carriers = [name for name in statuses if name not in self.columns]
        self._fields += self._carriers

    def is_surplus(self, column: str) -> bool:
        """Whether it comes only because another column was named."""
        if column in self._carriers:
            return True
        of_surveys = column == SURVEY_ID or self.dictionary.is_timestamp(column)
        return (
            of_surveys
            and column not in self.added
            and self._flags["exportSurveyFields"] != self.selection.flags["exportSurveyFields"]
        )

    def ids(self, records: Sequence[str] | None) -> Call:
        """Always JSON: a CSV list that lost its last lines would look whole."""
        params: dict[str, object] = {"format": "json", "type": "flat"}
        return self._call(params, [self.dictionary.id_field], None, records)

    def data(
        self,
        records: Sequence[str] | None,
        part: Part | None = None,
        *,
        as_csv: bool = False,
        **changes: object,
    ) -> Call:
        """`part` is fetched in place of the selection's fields and forms."""
        selection = self.selection
        params = {
            "format": "csv" if as_csv else "json",
            "type": "eav" if selection.eav else "flat",
            "rawOrLabel": "label" if selection.labels else None,
            "csvDelimiter": selection.delimiter if as_csv else None,
            **self._flags,
            **changes,
        }
        fields, forms = part or (self._fields, self._forms)
        everything = selection.is_whole_records and not part
        listed = None if everything else [self.dictionary.id_field, *fields]
        return self._call(params, listed, forms, records)

    def parts(self) -> Iterator[Part]:
        """The selection, one form at a time."""
        for form in self.dictionary.forms:
            if self.selection.is_whole_records or form in self._forms:
                yield [], [form]
            elif own := [name for name in self._fields if self.dictionary.form_of(name) == form]:
                yield own, []

    def _call(
        self,
        params: dict[str, object],
        fields: list[str] | None,
        forms: list[str] | None,
        records: Sequence[str] | None,
    ) -> Call:
        selection = self.selection
        too_many = fields is not None and len(fields) > _MOST_FIELDS_AS_ARRAY
        params = {
            "content": "record",
            **params,
            "filterLogic": selection.filter_logic,
            # Together, dates and ids have given wrong results. The id list applies the dates.
            **({} if records else selection.dates),
            "fields": ",".join(fields) if fields and too_many else fields,
            "forms": forms,
            "events": selection.events,
            "records": ",".join(records) if records and len(records) > self.most_ids else records,
        }
        return Call(params, idempotent=True, writes=False, splittable=len(records or ()) > 1)
