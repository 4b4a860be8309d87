"""How the rows of an import are to be read."""

from dataclasses import dataclass

from redcap_async.values.spelling import DateFormat


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """The keywords that decide what a source's cells mean."""

    overwrite: bool
    eav: bool
    date_format: DateFormat
    validate: bool = True
    labels: bool = False
    na_values: frozenset[str] | None = None
    """None leaves R's bare NA to its own rule."""
    ignore_columns: frozenset[str] = frozenset()
