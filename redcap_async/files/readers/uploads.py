"""Users' files, ready to be sent any number of times."""

import io
import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import IO

from redcap_async.arguments import StrPath
from redcap_async.errors import storage_errors
from redcap_async.files.readers.opening import unreadable
from redcap_async.transport.body import Upload
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread

FileSource = StrPath | bytes | IO[bytes] | IO[str]


@asynccontextmanager
async def uploading(name: StrPath, source: FileSource | None) -> AsyncIterator[Upload]:
    """Without `source`, `name` is the path to read. A file object is left open."""
    with ExitStack() as stack:
        yield await in_thread(_prepare, Path(name).name, name if source is None else source, stack)


def _prepare(name: str, source: FileSource, stack: ExitStack) -> Upload:
    file: IO[bytes]
    if isinstance(source, str | os.PathLike):
        try:
            source = stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
        except OSError as error:
            raise unreadable(Path(str(source)), error) from None
    if isinstance(source, bytes):
        file = io.BytesIO(source)
    elif source.seekable() and isinstance(source.read(0), bytes):
        file = source  # type: ignore[assignment]
    else:
        file = stack.enter_context(spool())
        with storage_errors("A temporary copy of the upload"):
            while block := source.read(2**20):
                file.write(block.encode() if isinstance(block, str) else block)
        file.seek(0)
    start = file.tell()
    return Upload(name, file, start, file.seek(0, os.SEEK_END) - start)
