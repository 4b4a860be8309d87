"""Checks on the cells that say where a row belongs: its event and repeat keys."""

import re
from collections.abc import Iterator

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.suggestions import suggest
from redcap_async.formats.key_columns import EVENT, INSTANCE, INSTRUMENT


def key_problems(
    design: Design, event: str, instrument: str, instance: str, *, eav: bool
) -> Iterator[tuple[str, str]]:
    """The column at fault, and the message."""
    events, repeating = design.event_forms, design.repeating
    if design.longitudinal is False:
        event = ""  # a classic project has one event, whatever the row calls it
    if event and events is not None and event not in events:
        yield (
            EVENT,
            f"The project has no such event. Use a unique event name.{suggest(event, events)}",
        )
        return
    if design.longitudinal and not event and len(events or ()) > 1:
        yield (
            EVENT,
            (
                "The project is longitudinal, so each row needs its unique event name. With "
                "validate=False, REDCap puts a row that has no such column in the first event."
            ),
        )
        return
    if instance == "new" and eav:
        yield INSTANCE, 'EAV imports cannot use "new". Give the number, or import flat rows.'
        return
    if instance and not re.fullmatch(r"new|0*[1-9][0-9]*", instance):
        yield INSTANCE, 'An instance must be a whole number from 1, or "new".'
        return
    forms = design.dictionary.forms if design.dictionary else {instrument}
    if instrument and instrument not in forms:
        yield INSTRUMENT, f"The project has no such instrument.{suggest(instrument, forms)}"
    elif instrument and not instance:
        yield INSTANCE, 'A repeating instrument needs an instance: a number, or "new".'
    elif repeating is not None and (event or not design.longitudinal):
        if instrument and (event, instrument) not in repeating:
            yield INSTRUMENT, "This instrument does not repeat here. Clear both repeat columns."
        elif not instrument and instance not in ("", "1") and (event, "") not in repeating:
            yield (
                INSTANCE,
                "This event does not repeat. Clear the instance, or name the instrument.",
            )


def misplaced(design: Design, event: str, instrument: str, form: str) -> str | None:
    """Why a value of `form` cannot stand in a row with these keys."""
    if not design.longitudinal:
        event = ""
    if design.event_forms and event and form not in design.event_forms.get(event, {form}):
        return (
            f"The instrument {form!r} is not designated for the event {event!r}. "
            "Move the value to an event that has it."
        )
    if instrument and form != instrument:
        return f"This row is an instance of {instrument!r}. Put values of {form!r} in another row."
    if not instrument and (event, form) in (design.repeating or ()):
        return f"The instrument {form!r} repeats. Fill in {INSTRUMENT} and {INSTANCE}."
    return None
