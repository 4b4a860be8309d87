"""Keeps two runs off one file or folder. The system drops a lock however its process dies."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from redcap_async.errors import InUseError, storage_errors


def try_to_lock(descriptor: int, *, shared: bool = False) -> bool:
    """Return False if another holds it. Windows has no shared lock, so there it is exclusive."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep every other run out of it."""
    make_private(folder)
    with storage_errors(folder):
        descriptor = _claim(folder, shared=False)
    try:
        yield
    finally:
        os.close(descriptor)


@contextmanager
def reading_in(folder: Path) -> Iterator[None]:
    """Keep out the runs that write. A folder that cannot be locked is read as it is."""
    descriptor = None
    with suppress(OSError):
        descriptor = _claim(folder, shared=True)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def make_private(folder: Path) -> None:
    """Make each missing folder on the way, which `mkdir` would leave open to others."""
    with storage_errors(folder):
        for missing in reversed([path for path in (folder, *folder.parents) if not path.is_dir()]):
            missing.mkdir(0o700, exist_ok=True)


def _claim(folder: Path, *, shared: bool) -> int:
    """Windows and NFS cannot lock a folder itself, so there a file in it stands for it."""
    try:
        return _locked(os.open(folder, os.O_RDONLY), folder, shared=shared)
    except OSError:
        flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_TEMPORARY", 0)
        return _locked(os.open(folder / ".lock", flags, 0o600), folder, shared=shared)


def _locked(descriptor: int, folder: Path, *, shared: bool) -> int:
    try:
        if not try_to_lock(descriptor, shared=shared):
            raise InUseError(f"Another run is at work in {folder}. Wait for it to end.")
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor
