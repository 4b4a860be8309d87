"""Optional dependencies: whether one is there, and how to get one that is not."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager

from redcap_async.errors import MissingExtraError


def has_arrow() -> bool:
    """Whether pyarrow loads, and is new enough. The first call blocks for a while."""
    try:
        for part in ("compute", "csv", "parquet"):
            importlib.import_module(f"pyarrow.{part}")
        return int(importlib.import_module("pyarrow").__version__.partition(".")[0]) >= 18
    except ImportError:
        return False


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports of an optional dependency."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'This needs {error.name}. Install it with: pip install "redcap-async[{extra}]"'
        ) from None
