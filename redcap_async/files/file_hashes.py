"""SHA-256 of local files, by which an index or a manifest knows them again. All of it blocks."""

import hashlib
from pathlib import Path
from typing import IO


def sha256_of(file: IO[bytes]) -> str:
    file.seek(0)
    digest = hashlib.sha256()
    while block := file.read(2**20):
        digest.update(block)
    return digest.hexdigest()


def size_and_sha256(path: Path) -> tuple[int, str] | None:
    """None if the file cannot be read."""
    try:
        with path.open("rb") as file:
            return path.stat().st_size, sha256_of(file)
    except OSError:
        return None


def sha256_at(path: Path) -> str | None:
    found = size_and_sha256(path)
    return found[1] if found else None
