"""Checks rows against a project's design, a column at a time."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Column, Dictionary
from redcap_async.dictionary.suggestions import Speller
from redcap_async.formats.key_columns import DAG, EVENT, INSTRUMENT, ROW_KEYS
from redcap_async.reports import Rejection
from redcap_async.values.chunk import Chunk
from redcap_async.values.dates import DateRule, date_precision
from redcap_async.values.duplicates import Duplicates
from redcap_async.values.keys import damaged_id, key_problems, misplaced, stray_id
from redcap_async.values.rules import BadValueError, Rule, plain_rule, without_decimals
from redcap_async.values.spelling import DateFormat

# Small imports share a remembered dictionary, and making the rules would be most of their cost.
_unused_rules: WeakKeyDictionary[Dictionary, dict[tuple[str, bool], dict[str, Rule | None]]] = (
    WeakKeyDictionary()
)


class Validator:
    """Collects every problem, and rewrites other spellings in the rows that it is given.

    EAV rows come as flat rows of one value each.
    """

    def __init__(
        self,
        design: Design,
        dictionary: Dictionary,
        *,
        date_format: DateFormat,
        overwrite: bool,
        eav: bool,
        from_text_file: bool,
        decimal_comma: bool,
    ) -> None:
        self.rejected: list[Rejection] = []
        self.fatal = False
        """Whether a problem concerns more than its own record, so that skipping cannot help."""
        self.out_of_range: dict[str, None] = {}
        self.like_codes: dict[str, None] = {}
        """Fields with a valid number that may have been meant as a missing-data code."""
        self._design = design
        self._dictionary = dictionary
        self._id = dictionary.id_field
        self._date_format = date_format
        self._eav = eav
        self._from_text_file = from_text_file
        self._decimal_comma = decimal_comma
        self._rules: dict[str, Rule | None] = {}
        self._unused = _unused_rules.setdefault(dictionary, {}).setdefault(
            (date_format, decimal_comma), {}
        )
        self._respelled: dict[str, Rule] = {}
        self._ambiguous: dict[str, Rejection] = {}
        self._refused: set[str] = set()
        self._stray_zeros: dict[tuple[str, str], set[str]] = {}
        self._blank = {"", *dictionary.missing_codes}
        self._near_codes = {f"{code}{mark}0" for code in dictionary.missing_codes for mark in ".,"}
        self._duplicates = Duplicates(
            self._id, overwrite=overwrite, eav=eav, events=design.longitudinal is not False
        )

    def check(self, chunk: Chunk) -> None:
        for name in [name for name in chunk.names if name not in self._rules]:
            self._meet(name, chunk)
        self._check_ids(chunk)
        for name in chunk.names:
            if rule := self._rules.get(name):
                self._check_values(chunk, name, rule)
        self._check_keys(chunk)
        self._duplicates.note(chunk)

    def settle(self) -> None:
        """Refuse the columns that all the values so far leave ambiguous."""
        for name, rejection in self._ambiguous.items():
            if (
                name not in self._refused
                and (rule := self._rules[name])
                and (message := rule.ambiguity())
            ):
                self._refused.add(name)
                self.rejected.append(replace(rejection, message=message))
                self.fatal = True

    @property
    def has_objections(self) -> bool:
        """Whether it has rejected anything, or left anything out."""
        return bool(self.rejected or self._stray_zeros)

    @property
    def has_duplicates(self) -> bool:
        return self._duplicates.any

    def compare_duplicates(self, chunk: Chunk) -> None:
        """Give it the chunks again, in order, once `has_duplicates` says that it is worth it."""
        for index, name, earlier in self._duplicates.conflicts(chunk):
            message = f"Row {earlier} has the same keys and a different value. Keep one of the two."
            self._reject(chunk, index, name, message)

    def forget_rows(self) -> None:
        self._duplicates.clear()

    def respell(self, chunk: Chunk) -> None:
        """For a second reading of checked rows: only the rewriting, where there was any."""
        for name, rule in self._respelled.items():
            if name in chunk.names and (
                good := self._convert(rule, self._values(chunk, name, rule))[0]
            ):
                chunk.rewrite(name, good)
        self._leave_out_zeros(chunk)

    def _meet(self, name: str, chunk: Chunk) -> None:
        dictionary = self._dictionary
        if name in self._unused:
            rule = self._unused[name]
            self._rules[name] = rule and rule.fresh()
            return
        self._rules[name] = None
        if name in (*ROW_KEYS, DAG) or dictionary.is_read_only(name):
            return
        if not (column := dictionary.columns.get(name)):
            self._reject(chunk, chunk.first_with(name), name, self._unknown(name))
            self.fatal = True
            return
        if precision := date_precision(column.validation):
            self._rules[name] = DateRule(column, precision, self._date_format)
        elif name != self._id:
            self._rules[name] = plain_rule(column, decimal_comma=self._decimal_comma)
        self._unused[name] = (rule := self._rules[name]) and rule.fresh()

    @cached_property
    def _speller(self) -> Speller:
        return Speller([*self._dictionary.columns, *ROW_KEYS, DAG])

    def _unknown(self, name: str) -> str:
        field = name.partition("___")[0]
        if own := [column.name for column in self._dictionary.ticks_of(field)]:
            return (
                f"The checkbox {field!r} has a column of 0 or 1 for each choice: {', '.join(own)}."
            )
        nearest = self._speller.suggest(name)
        return (
            f"The project has no field {name!r}.{nearest} "
            "Rename the column, or leave it out with ignore_columns=."
        )

    def _check_ids(self, chunk: Chunk) -> None:
        is_text = self._from_text_file and not self._rules.get(self._id)
        for index, record in enumerate(chunk.cells(self._id)):
            if record.isdecimal():
                continue
            if message := stray_id(record, from_text_file=is_text):
                self._reject(chunk, index, self._id, message)
            if message := damaged_id(record, from_text_file=self._from_text_file):
                self._reject(chunk, index, self._id, message)
                self.fatal = True

    def _values(self, chunk: Chunk, name: str, rule: Rule) -> set[str]:
        """Those that the rule must see."""
        plain = rule.plain
        # Such a number is valid, but earns a warning.
        if (
            plain
            and self._near_codes
            and any(re.fullmatch(plain.pattern, code) for code in self._near_codes)
        ):
            plain = None
        values = chunk.distinct(name, plain)
        values -= self._blank
        return values

    def _check_values(self, chunk: Chunk, name: str, rule: Rule) -> None:
        if not (values := self._values(chunk, name, rule)):
            return
        unusual = rule.unusual(values)
        if name not in self._ambiguous and (unsure := rule.unsure):
            index = next(i for i, cell in enumerate(chunk.cells(name)) if cell in unsure)
            self._ambiguous[name] = self._rejection(chunk, index, name, "")
        if unusual:
            good, bad = self._convert(rule, unusual)
            for index, cell in enumerate(chunk.cells(name) if bad else ()):
                if cell in bad:
                    self._reject(chunk, index, name, bad[cell])
            if good:
                self._respelled[name] = rule
                chunk.rewrite(name, good)
            values = {good.get(value, value) for value in values - bad.keys()} - self._blank
        if not self._near_codes.isdisjoint(values):
            self.like_codes[name] = None
        if name not in self.out_of_range and rule.any_out_of_range(values):
            self.out_of_range[name] = None

    def _convert(self, rule: Rule, values: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
        """The values that have another spelling, and those that are wrong with their message."""
        good, bad = {}, {}
        for value in values:
            trimmed = value.strip()
            if (code := without_decimals(trimmed)) in self._dictionary.missing_codes:
                trimmed = code  # a data frame writes -999 as -999.0
            try:
                converted = trimmed if trimmed in self._blank else rule.convert(trimmed)
            except BadValueError as error:
                bad[value] = str(error)
            else:
                if converted != value:
                    good[value] = converted
        return good, bad

    def _check_keys(self, chunk: Chunk) -> None:
        design = self._design
        if not (design.longitudinal or design.repeating or set(ROW_KEYS) & set(chunk.names)):
            return
        places: dict[tuple[str, ...], list[int]] = {}
        for index, place in enumerate(zip(*map(chunk.cells, ROW_KEYS), strict=True)):
            places.setdefault(place, []).append(index)
        sound: dict[tuple[str, str], list[int]] = {}
        for (event, instrument, instance), indexes in places.items():
            problems = list(key_problems(design, event, instrument, instance, eav=self._eav))
            for name, message in problems:
                for index in indexes:
                    self._reject(chunk, index, name, message)
            if not problems:
                sound.setdefault((event, instrument), []).extend(indexes)
        known = self._dictionary.columns
        given = [known[name] for name in chunk.names if name in known and name != self._id]
        for place, indexes in sound.items():
            self._check_forms(
                chunk, [column for column in given if column.importable], indexes, place
            )
        self._leave_out_zeros(chunk)

    def _check_forms(
        self, chunk: Chunk, columns: list[Column], indexes: list[int], place: tuple[str, str]
    ) -> None:
        messages = {
            form: misplaced(self._design, *place, form) for form in {c.form for c in columns}
        }
        strays = {column.name: column for column in columns if messages[column.form]}
        for name, index, value in chunk.filled(list(strays), indexes):
            column = strays[name]
            if value == "0" and column.kind == "checkbox":
                self._stray_zeros.setdefault(place, set()).add(name)
            # Real exports put a status of 0 where the form is not, and REDCap takes it back.
            elif not (value == "0" and column.kind == "status"):
                self._reject(chunk, index, name, str(messages[column.form]))

    def _leave_out_zeros(self, chunk: Chunk) -> None:
        """An unticked box says nothing where its form is not, and REDCap refuses it there."""
        if not self._stray_zeros:
            return
        places = list(zip(chunk.cells(EVENT), chunk.cells(INSTRUMENT), strict=True))
        zeros: dict[str, list[int]] = {}
        for place, names in self._stray_zeros.items():
            indexes = [index for index, own in enumerate(places) if own == place]
            for name, index, value in chunk.filled(list(names.intersection(chunk.names)), indexes):
                if value == "0":
                    zeros.setdefault(name, []).append(index)
        for name, indexes in zeros.items():
            chunk.leave_out(name, indexes)

    def _reject(self, chunk: Chunk, index: int, name: str, message: str) -> None:
        self.rejected.append(self._rejection(chunk, index, name, message))

    def _rejection(self, chunk: Chunk, index: int, name: str, message: str) -> Rejection:
        return Rejection(
            record=chunk.cell(index, self._id),
            field=name,
            value=chunk.cell(index, name),
            message=message,
            row=chunk.numbers[index],
        )
