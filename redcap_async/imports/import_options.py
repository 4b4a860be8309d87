"""How to import."""

from dataclasses import dataclass
from typing import Literal

from redcap_async.arguments import batch_size_of, one_of
from redcap_async.dictionary.values import DateFormat

# PyCap's words are accepted, since "normal" would otherwise count as true and erase data.
Overwrite = bool | Literal["normal", "overwrite"]


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    overwrite: bool
    eav: bool
    date_format: DateFormat
    auto_number: bool = False
    background: bool = False
    validate: bool = True
    skip_invalid: bool = False
    batch_size: int | None = None

    def __post_init__(self) -> None:
        one_of(self.date_format, "date_format", "YMD", "MDY", "DMY")
        batch_size_of(self.batch_size)


def overwrites(value: Overwrite) -> bool:
    return one_of(value, "overwrite", False, True, "normal", "overwrite") in (True, "overwrite")
