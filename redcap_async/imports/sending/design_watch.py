"""Notices that REDCap refuses rows because the project's design changed under the import."""

from collections.abc import Iterable
from contextlib import suppress

import anyio

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Column
from redcap_async.errors import RedcapError
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import EVENT, INSTRUMENT
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import read_design

# Where every message quotes its own value, each is of a new kind.
_MOST_READINGS = 32


class DesignWatch:
    """Owns the design that an import began with, and the latest reading of it.

    It blames a change only if that touches a value of the rows that were refused.
    """

    def __init__(self, api: SessionApi, design: Design) -> None:
        self._api = api
        self._then = self._now = design
        self._refusals = self._readings = 0
        self._kinds: set[tuple[str, str]] = set()
        self._reading = anyio.Lock()

    async def change_behind(self, rows: Iterable[Row], kinds: set[tuple[str, str]]) -> str | None:
        """Return the change that explains a refusal, whose `kinds` are its fields and wordings.

        The design is read again for a kind that is new, and at each 16th refusal.
        """
        async with self._reading:
            self._refusals += 1
            is_new = not kinds <= self._kinds and self._readings < _MOST_READINGS
            if is_new or not self._refusals % 16:
                self._kinds |= kinds
                self._readings += 1
                with suppress(RedcapError):  # the refusal stands on its own then
                    now = await read_design(self._api.recall(), in_full=True)
                    self._now = self._then if self._then.checks_like(now) else now
        if self._now is self._then:
            return None
        return next(filter(None, (_change(self._then, self._now, row) for row in rows)), None)


def _change(then: Design, now: Design, row: Row) -> str | None:
    event = row.get(EVENT, "") if then.longitudinal else ""
    lost_forms: set[str] = set()
    if then.event_forms and now.event_forms and event in then.event_forms:
        if event not in now.event_forms:
            return f"the event {event!r} was deleted, renamed or emptied"
        lost_forms = then.event_forms[event] - now.event_forms[event]
    repeats: set[tuple[str, str]] = set()
    if then.repeating is not None and now.repeating is not None:
        repeats = then.repeating ^ now.repeating
    if (event, row.get(INSTRUMENT, "")) in repeats:
        return "what repeats was changed"
    if not (then.dictionary and now.dictionary):
        return None
    for name, value in row.items():
        if not value or not (old := then.dictionary.columns.get(name)):
            continue
        if not (new := now.dictionary.columns.get(name)) or _narrowed(old, new, value):
            return f"the field {name!r} was deleted or changed"
        if name != then.dictionary.id_field and old.form in lost_forms:
            return f"the instrument {old.form!r} was taken out of the event {event!r}"
        if name != then.dictionary.id_field and (event, old.form) in repeats:
            return "what repeats was changed"
    return None


def _narrowed(old: Column, new: Column, value: str) -> bool:
    if (old.form, old.kind, old.validation) != (new.form, new.kind, new.validation):
        return True
    return value in old.choices and value not in new.choices
