"""Checks on arguments that many calls share."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime, time
from typing import TypeVar

from redcap_async.errors import InputError
from redcap_async.values.spelling import to_text

T = TypeVar("T")
Name = str | int
Names = Name | Iterable[Name]
StrPath = str | os.PathLike[str]
Moment = datetime | date | str


def name_of(value: object, argument: str) -> str:
    """To REDCap a blank often means "all", so one is never sent."""
    try:
        text = to_text(value).strip()
    except TypeError:
        text = ""
    if not text:
        raise InputError(f"{argument} has a blank or unusable entry. Give a name or a number.")
    return text


def optional_name(value: Name | None, argument: str) -> str | None:
    return None if value is None else name_of(value, argument)


def names_of(values: Names, argument: str) -> list[str]:
    """Without repeats. A bare string is one name, not a list of characters."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [name_of(values, argument)]
    return list(dict.fromkeys(name_of(value, argument) for value in values))


def optional_names(values: Names | None, argument: str) -> list[str] | None:
    return None if values is None else names_of(values, argument)


def instance_of(value: Name | None, argument: str = "repeat_instance") -> int | None:
    if value is None:
        return None
    text = name_of(value, argument)
    if not (text.isascii() and text.isdigit() and int(text)):
        raise InputError(f"{argument} must be a whole number from 1.")
    return int(text)


def unless_blank(value: T) -> T | None:
    """For a key of an exported row, where a blank means none. Never where None means all."""
    with suppress(TypeError):
        return value if to_text(value).strip() else None
    return value


def keywords_among(arguments: Mapping[str, object], kind: type[T]) -> T:
    """Gathers a function's arguments into the TypedDict that names them."""
    return kind(**{name: arguments[name] for name in kind.__annotations__})


def one_of(value: T, argument: str, *allowed: object) -> T:
    if value not in allowed:
        raise InputError(f"{argument} must be one of {', '.join(map(repr, allowed))}.")
    return value


def moment_of(value: Moment | None, argument: str, *, end: bool = False) -> datetime | None:
    """REDCap ignores a bound that it cannot read. A bare date as an end includes that day."""
    if isinstance(value, str):
        try:
            value = (date if len(value) <= 10 else datetime).fromisoformat(value)
        except ValueError:
            raise InputError(f"{argument} must look like 2024-01-31 14:30:00.") from None
    if value is None or isinstance(value, datetime):
        if value and value.tzinfo:
            raise InputError(
                f"{argument} is compared with the server's clock, which has no time zone. "
                "Convert it to the server's local time and drop the zone."
            )
        return value
    return datetime.combine(value, time(23, 59, 59) if end else time())


def batch_size_of(value: int | None) -> int | None:
    if value is not None and (not isinstance(value, int) or value < 1):
        raise InputError("batch_size must be 1 or more, or None to size batches automatically.")
    return value
