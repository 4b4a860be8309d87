"""Opens a user's file, and reads it in blocks. Errors name the file."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from redcap_async.errors import InputError

BLOCK = 2**16


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Errors from inside name the file."""
    try:
        with path.open("rb") as file:
            yield file
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    # Someone may pass the data itself where a path belongs.
    looks_like_data = len(str(path)) > 1000 or re.search(r"[\n{<]", str(path))
    name = "That text, taken as a path," if looks_like_data else str(path)
    what = "its permissions" if isinstance(error, PermissionError) else "the path"
    return InputError(f"{name} cannot be read: {error.strerror or error}. Check {what}.")


def blocks(file: IO[bytes]) -> Iterator[bytes]:
    def stamp() -> tuple[int, int]:
        status = os.fstat(file.fileno())
        return status.st_size, status.st_mtime_ns

    file.seek(0)
    before = stamp()
    while True:
        block = file.read(BLOCK)
        if stamp() != before:  # or a file that was cut meanwhile would seem to end here
            raise InputError("The file changed while it was being read. Wait until it is whole.")
        if not block:
            return
        yield block
