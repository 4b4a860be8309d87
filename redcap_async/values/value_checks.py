"""Checks the values of a source, a column at a time, and respells those that need it."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

from redcap_async.dictionary.fields import Column, Dictionary
from redcap_async.reports import Rejection
from redcap_async.values.cell_text import Origins
from redcap_async.values.chunk import Cell, Chunk, cells_with, rejection_of
from redcap_async.values.dates import DateRule, date_precision
from redcap_async.values.numbers import DecimalMarks, NumberRule, Reading, own_reading, two_readings
from redcap_async.values.rules import (
    BadValueError,
    Rule,
    is_number_type,
    plain_rule,
    without_decimals,
)
from redcap_async.values.sameness import is_respelling
from redcap_async.values.spelling import DateFormat

_THOUSANDS = (
    "This could be thousands or a fraction, and the source's other numbers do not show that it is "
    "a fraction. Write numbers with one decimal mark, and no thousands separators."
)
# Small imports share a remembered dictionary, and making the rules would be most of their cost.
_unused_rules: WeakKeyDictionary[Dictionary, dict[str, dict[str, Rule | None]]] = (
    WeakKeyDictionary()
)


class _Judged(NamedTuple):
    """What is to become of some values of one column. Those in neither stay as they are."""

    respelt: dict[str, str]
    bad: dict[str, str]
    """Each with its message."""


class ValueChecks:
    """Owns one source's rules, with the evidence of its date orders and its decimal mark.

    What becomes of a value depends on nothing but itself, its field and that evidence.

    A chunk's first reading goes to `check`, and a later one to `respell`. Before `check`, the cells
    from `with_a_new_mark` and then `troubled` may be excused. After it, ask for `overturned`.
    """

    def __init__(
        self, dictionary: Dictionary, date_format: DateFormat, origins: Origins, marks: DecimalMarks
    ) -> None:
        self.out_of_range: dict[str, None] = {}
        self.like_codes: dict[str, None] = {}
        """Fields with a valid number that may have been meant as a missing-data code."""
        self.has_mixed_marks = False
        """Whether a number that REDCap would accept may be a thousand times too small."""
        self._dictionary = dictionary
        self._date_format = date_format
        self._origins = origins
        self._marks = marks
        self._rules: dict[str, Rule | None] = {}
        self._numbers: dict[str, Column] = {}
        self._unused = _unused_rules.setdefault(dictionary, {}).setdefault(date_format, {})
        self._respelt: set[str] = set()
        """The columns in which any value was respelt."""
        # Later evidence can overturn these. Each is the first such cell, and has no message yet.
        self._unsure_dates: dict[str, Rejection] = {}
        self._taken_for_fractions: dict[Reading, Rejection] = {}
        self._overturned: set[str | Reading] = set()
        self._blank = {"", *dictionary.missing_codes}
        self._near_codes = {f"{code}{mark}0" for code in dictionary.missing_codes for mark in ".,"}

    def check(self, chunk: Chunk, *, is_final: bool) -> list[Rejection]:
        """Respell the chunk, and return its problems. If it `is_final`, it is not checked again."""
        rejected = []
        for name, rule, values in self._weighed(chunk):
            respelt, bad = self._judge(name, rule, values)
            for cell in cells_with(chunk, name, bad):
                rejected.append(self._rejection(chunk, cell, bad[cell.text]))
            for value, reading in self._two_readings(name, bad).items():
                self.has_mixed_marks |= reading.is_own and bad[value] == _THOUSANDS
            if rule.unsure and name not in self._unsure_dates:
                self._unsure_dates[name] = self._first(chunk, name, rule.unsure)
            if is_final:
                for value, reading in self._two_readings(name, values - bad.keys()).items():
                    if reading not in self._taken_for_fractions:
                        self._taken_for_fractions[reading] = self._first(chunk, name, [value])
            if respelt or bad:
                values = {respelt.get(value, value) for value in values - bad.keys()} - self._blank
            if not self._near_codes.isdisjoint(values):
                self.like_codes[name] = None
            if name not in self.out_of_range and rule.any_out_of_range(values):
                self.out_of_range[name] = None
            if respelt:
                self._respelt.add(name)
                chunk.rewrite(name, respelt)
        return rejected

    def overturned(self) -> Iterator[Rejection]:
        """Yield, once each, the cells whose meaning all the evidence so far leaves open."""
        for name, rejection in self._unsure_dates.items():
            rule, cell_orders = self._rules[name], self._origins.date_orders.get(name, ())
            why = rule and rule.ambiguity(
                cell_orders, has_late_cell=name in self._origins.late_days
            )
            if why and name not in self._overturned:
                self._overturned.add(name)
                yield replace(rejection, message=why)
        for reading, rejection in self._taken_for_fractions.items():
            if reading not in self._overturned and not self._marks.trusts(reading):
                self._overturned.add(reading)
                yield replace(rejection, message=_THOUSANDS)

    def respell(self, chunk: Chunk) -> None:
        """Respell a chunk that `check` has seen in an earlier reading."""
        if not self._respelt:  # Finding a chunk's names can mean a pass over all its cells.
            return
        for name in self._respelt.intersection(chunk.names):
            rule = self._rules[name]
            assert rule
            if respelt := self._judge(name, rule, self._values(chunk, name, rule)).respelt:
                chunk.rewrite(name, respelt)

    def with_a_new_mark(self, chunk: Chunk) -> Iterator[Cell]:
        """Yield the cells that would be the first to show a mark that their field does not have."""
        for name in chunk.names:
            if (rule := self._rule(name)) and (column := self._numbers.get(name)):
                values = self._marks.news_among(column, self._values(chunk, name, rule))
                yield from cells_with(chunk, name, values)

    def troubled(self, chunk: Chunk) -> Iterator[Cell]:
        """Yield the cells that `check` would reject or respell, and leave the chunk as it is.

        A routine respelling is left out, in a column where a comparison will see through it.
        """
        for name, rule, values in self._weighed(chunk):
            # A copy of the rule judges them, so that a value that is excused shows no date order.
            respelt, bad = self._judge(name, rule.fresh(), values)
            if self._origins.may_be_respelt(name):
                respelt = {old: new for old, new in respelt.items() if not _is_routine(old, new)}
            yield from cells_with(chunk, name, respelt | bad)

    def _weighed(self, chunk: Chunk) -> list[tuple[str, Rule, set[str]]]:
        """Return the values that each rule must see, once all have given their evidence."""
        rules = {name: rule for name in chunk.names if (rule := self._rule(name))}
        trusted = self._marks.trusted
        values = {name: self._values(chunk, name, rule) for name, rule in rules.items()}
        for name in self._numbers.keys() & rules.keys():
            column, shown = self._numbers[name], values[name]
            # A Python number was given the field's own mark, whatever the source's is.
            own_mark_counts = name not in self._origins.fractions
            is_unseen = own_mark_counts and self._marks.lacks(column.decimal_mark)
            if is_unseen and column.validation != "integer":
                shown = chunk.distinct(name)
            self._marks.weigh(column, shown, own_mark_counts=own_mark_counts)
        if self._marks.trusted != trusted:  # A value that was passed as plain may now be unclear.
            values = {name: self._values(chunk, name, rule) for name, rule in rules.items()}
        return [(name, rule, values[name]) for name, rule in rules.items() if values[name]]

    def _values(self, chunk: Chunk, name: str, rule: Rule) -> set[str]:
        """Return the distinct values, perhaps without those that are plainly right."""
        plain, column = rule.plain, self._numbers.get(name)
        if plain and column and column.validation != "integer":
            is_trusted = self._marks.trusts(own_reading(column))
            earns_a_warning = any(re.fullmatch(plain.pattern, code) for code in self._near_codes)
            plain = plain if is_trusted and not earns_a_warning else None
        values = chunk.distinct(name, plain)
        values -= self._blank
        return values

    def _judge(self, name: str, rule: Rule, values: set[str]) -> _Judged:
        respelt, bad = {}, {}
        unusual = list(rule.unusual(values))
        if column := self._numbers.get(name):
            suspects = unusual if self._marks.trusts(own_reading(column)) else values
            readings = self._two_readings(name, suspects).items()
            bad = {value: _THOUSANDS for value, own in readings if not self._marks.trusts(own)}
        for value in unusual:
            trimmed = value.strip()
            if (code := without_decimals(trimmed)) in self._dictionary.missing_codes:
                trimmed = code  # A data frame writes -999 as -999.0.
            try:
                converted = trimmed if trimmed in self._blank else rule.convert(trimmed)
            except BadValueError as error:
                bad.setdefault(value, str(error))
            else:
                if converted != value and value not in bad:
                    respelt[value] = converted
        return _Judged(respelt, bad)

    def _two_readings(self, name: str, values: Collection[str]) -> dict[str, Reading]:
        if not (column := self._numbers.get(name)):
            return {}
        return {
            value: reading
            for value, reading in two_readings(column, values).items()
            if not (reading.is_own and self._origins.was_a_number(name, value))
        }

    def _rule(self, name: str) -> Rule | None:
        if name not in self._rules:
            column = self._dictionary.columns.get(name)
            if column and name not in self._unused:
                self._unused[name] = self._new_rule(column)
            rule = self._unused.get(name)
            self._rules[name] = rule and rule.fresh()
            if column and isinstance(rule, NumberRule):
                self._numbers[name] = column
        return self._rules[name]

    def _new_rule(self, column: Column) -> Rule | None:
        rule = rule_for(column, self._date_format)
        is_id = column.name == self._dictionary.id_field  # 001 and 1 are two records.
        return None if is_id and not isinstance(rule, DateRule) else rule

    def _first(self, chunk: Chunk, name: str, values: Collection[str]) -> Rejection:
        return self._rejection(chunk, next(cells_with(chunk, name, values)), "")

    def _rejection(self, chunk: Chunk, cell: Cell, message: str) -> Rejection:
        return rejection_of(chunk, cell, self._dictionary.id_field, message)


def rule_for(column: Column, date_format: DateFormat) -> Rule | None:
    if not column.importable:
        return None
    if precision := date_precision(column.validation):
        return DateRule(column, precision, date_format)
    return NumberRule(column) if is_number_type(column.validation) else plain_rule(column)


def _is_routine(old: str, new: str) -> bool:
    """Whether it is like 70.0 for 70, of which a file that pandas wrote can be full."""
    return bool(re.fullmatch(r"-?\d+[.,]\d+", old)) and is_respelling(new, old)
