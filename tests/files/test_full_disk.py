"""A limit on file size makes real writes fail, as a full disk does."""

import gc
import os
import random
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest

import redcap_async as ra
from tests.support import people

PLACE = {"record": "1", "field": "consent_form", "event": "baseline_arm_1"}

resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # or an import leaves half a .pyc
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def open_files():
    """Return the paths that this process has open, or none where the system has no /proc."""
    return [os.path.realpath(link) for link in Path("/proc/self/fd").glob("*")]


@pytest.fixture
def garbage_collected_after():
    """Keep warnings about a test's garbage out of later tests. Its loop holds it until the end."""
    yield
    gc.collect()


# After a failed write XlsxWriter leaves its archive open, which Python reports as it collects it.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", ["csv", "json", "xml", "parquet", "xlsx", "bin"])
@pytest.mark.parametrize("room", [100, 30_000])
async def test_no_half_file_is_left(garbage_collected_after, redcap, tmp_path, suffix, room):
    noise = random.Random(0).randbytes
    await redcap.import_records([row | {"notes": noise(500).hex()} for row in people(60)])
    await redcap.import_file(file_name="a.bin", file_object=noise(60_000), **PLACE)
    (path := tmp_path / f"a.{suffix}").write_text("earlier")
    with pytest.raises(ra.StorageError, match="has room"), room_for(room):
        if suffix == "bin":
            await redcap.download_file(path=path, **PLACE)
        else:
            await redcap.download_records(path, batch_size=3)
    assert [file.read_text("utf-8") for file in tmp_path.iterdir()] == ["earlier"]
    assert not [file for file in open_files() if file.startswith(str(tmp_path))]


async def test_an_import_stops_when_its_checkpoint_cannot_grow(redcap, sandbox, token, tmp_path):
    options = {"checkpoint": tmp_path / "state", "batch_size": 1}
    with pytest.raises(ra.ImportIncompleteError, match="has room") as raised, room_for(900):
        await redcap.import_records(people(40), **options)
    assert 0 < raised.value.report.count == len(sandbox.records(token)) < 40
    assert (await redcap.import_records(people(40), **options)).count == 40
