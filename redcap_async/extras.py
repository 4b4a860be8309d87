"""Optional dependencies: whether one is there, and how to get one that is not."""

import importlib
import re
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
            f"This needs {error.name}, from the {extra} extra. {_install_advice(extra)}"
        ) from None


def _install_advice(extra: str) -> str:
    """Names the extra's own packages. No index has this project, and its name could be taken."""
    from importlib import metadata  # slow to load

    try:
        lines = metadata.requires("redcap-async") or []
    except metadata.PackageNotFoundError:
        lines = []
    pattern = re.compile(rf"(.+?) *; extra == ['\"]{extra}['\"]")
    if packages := [f'"{found[1]}"' for found in map(pattern.fullmatch, lines) if found]:
        return f"Install it with: pip install {' '.join(packages)}"
    return f'In a clone of redcap-async, install it with: pip install ".[{extra}]"'
