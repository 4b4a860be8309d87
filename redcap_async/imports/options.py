"""How to import."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from redcap_async.arguments import Names, batch_size_of, one_of, optional_names
from redcap_async.errors import InputError
from redcap_async.values.headers import clean_name
from redcap_async.values.reading_options import ReadingOptions
from redcap_async.values.spelling import to_text

# PyCap's words are accepted, since "normal" would otherwise count as true and erase data.
Overwrite = bool | Literal["normal", "overwrite"]
NaValues = str | float | Iterable[str | float]


@dataclass(frozen=True, kw_only=True)
class ImportOptions(ReadingOptions):
    """The keywords of one call, checked. `Assembly` turns them into parts."""

    auto_number: bool = False
    background: bool = False
    skip_invalid: bool = False
    batch_size: int | None = None
    only_changed: bool = False
    read_back: bool = False

    def __post_init__(self) -> None:
        one_of(self.date_format, "date_format", "YMD", "MDY", "DMY")
        batch_size_of(self.batch_size)
        if self.read_back and self.background:
            raise InputError(
                "A background import never says when it has saved, so it cannot be read back. "
                "Leave out read_back or background_process."
            )

    @property
    def compares(self) -> bool:
        """Whether rows may be held against what is stored, which needs a whole and fresh design."""
        return self.only_changed or self.read_back or self.auto_number


def options_of(
    *,
    overwrite: Overwrite,
    record_type: str,
    raw_or_label: str,
    na_values: NaValues | None,
    ignore_columns: Names | None,
    **others: Any,
) -> ImportOptions:
    """From the keywords of the public methods."""
    one_of(overwrite, "overwrite", False, True, "normal", "overwrite")
    return ImportOptions(
        overwrite=overwrite in (True, "overwrite"),
        eav=one_of(record_type, "record_type", "flat", "eav") == "eav",
        labels=one_of(raw_or_label, "raw_or_label", "raw", "label") == "label",
        na_values=_na_values(na_values),
        ignore_columns=frozenset(
            map(clean_name, optional_names(ignore_columns, "ignore_columns") or ())
        ),
        **others,
    )


def _na_values(values: NaValues | None) -> frozenset[str] | None:
    if values is None:
        return None
    listed = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
    try:
        return frozenset(to_text(value).strip() for value in listed)
    except TypeError:
        raise InputError('na_values takes text and numbers, such as ["NA", -99].') from None
