"""What differs on Windows and under Wine, so that only what cannot run there is skipped."""

import ctypes
import os

import pytest

ON_WINDOWS = os.name == "nt"
UNDER_WINE = ON_WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")
# The exit code of a process that got `os.kill(pid, 9)`.
KILLED_CODE = 9 if ON_WINDOWS else -9


def needs_unix(what):
    return pytest.mark.skipif(ON_WINDOWS, reason=f"Windows has no {what}")


def is_private(path):
    """On Windows a file has the permissions of its folder, so there it need only exist."""
    return path.exists() if ON_WINDOWS else not path.stat().st_mode & 0o077


def copy_of(folder, target):
    """`shutil.copytree` uses a call that Wine lacks. A lock file lasts only as long as its run."""
    for path in filter(os.path.isfile, folder.rglob("*")):
        if path.name == ".lock":
            continue
        copy = target / path.relative_to(folder)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(path.read_bytes())
    return target
