"""Windows does not replace a file that another program has open."""

from pathlib import Path

import pytest

import redcap_async as ra


@pytest.fixture
def refusals(monkeypatch):
    """Each move takes one of these Windows error codes, while there are any."""
    codes, replace = [], Path.replace

    def refuse(path, target):
        if codes:
            error = PermissionError(13, "Access is denied")
            error.winerror = codes.pop()
            raise error
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr("redcap_async.files.writers.atomic._PAUSES", (0, 0, 0))
    return codes


async def test_a_reader_that_soon_leaves_is_waited_for(redcap, tmp_path, refusals):
    refusals += [5, 32]
    await redcap.download_records(tmp_path / "a.csv")
    assert ([path.name for path in tmp_path.iterdir()], refusals) == (["a.csv"], [])


async def test_a_reader_that_stays_keeps_the_old_file(redcap, tmp_path, refusals):
    (path := tmp_path / "a.csv").write_text("old")
    refusals += [5] * 10
    with pytest.raises(ra.StorageError, match="another program"):
        await redcap.download_records(path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
