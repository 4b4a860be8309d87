"""Our requests against real PHP with its stock limits."""

import hashlib
import json
import os
import re
import subprocess
from itertools import product
from pathlib import Path

import httpx
import pyarrow as pa
import pytest

import redcap_async as ra
from tests.support import needs_php, session

pytestmark = needs_php

AWKWARD = "a+b&c=d%20 \"q\" 's' \\ \r\n\n\r\t\0 --boundary-- é 日本 😀 \u2028 [0]"


class Php:
    def __init__(self, url, log):
        self.url = url
        self._log = log

    @property
    def seen(self):
        return [json.loads(line) for line in self._log.read_bytes().splitlines()]


@pytest.fixture
def php(tmp_path):
    script, log = Path(__file__).with_name("server.php"), tmp_path / "seen"
    command = ["php", "-n", "-d", "display_startup_errors=0", "-q", "-S", "127.0.0.1:0", script]
    env = os.environ | {"SEEN": str(log)}
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield Php(re.search(r"http://[\d.:]+", process.stderr.readline())[0] + "/api/", log)
        finally:
            process.kill()


async def test_awkward_text_arrives_intact(php):
    rows = [{"id": "a+b &é", "note": AWKWARD}]
    async with session(php.url) as redcap:
        await redcap.import_records(rows)
        assert json.loads(php.seen[-1]["post"]["data"]) == rows
        await redcap.delete_records([AWKWARD, "1"])
        assert php.seen[-1]["post"]["records"] == [AWKWARD, "1"]
        await redcap.call_module("m", "a", {"text": AWKWARD})
        assert php.seen[-1]["post"]["text"] == AWKWARD
        await redcap.import_file("1", "f", 'é "x".bin', AWKWARD.encode())
        digest = hashlib.sha1(AWKWARD.encode()).hexdigest()
        assert php.seen[-1]["files"] == {"file": ["é %22x%22.bin", digest]}
        assert (await redcap.lock_status("A+1 %2B"))[0].record == "A+1 %2B"
        assert php.seen[-1]["get"] == {
            "NOAUTH": "",
            "type": "module",
            "prefix": "locking_api",
            "page": "status",
        }


async def test_5000_ids_and_an_instrument_lose_no_parameter(php):
    ids = [str(n) for n in range(5000)]
    async with session(php.url) as redcap:
        assert await redcap.delete_records(ids, instrument="labs") == 5000
    deletes = [seen["post"] for seen in php.seen if seen["post"].get("action") == "delete"]
    assert [record for post in deletes for record in post["records"]] == ids
    assert {post["instrument"] for post in deletes} == {"labs"}
    # Sent the plain way, the same call does lose it.
    plain = {"token": "t", **{f"records[{n}]": n for n in ids}, "instrument": "labs"}
    httpx.post(php.url, data=plain)
    assert "instrument" not in php.seen[-1]["post"]
    assert php.seen[-1]["limits"] == ["1000", "8M"]


async def test_a_20_mb_import_fits_post_max_size(php):
    rows = [{"id": str(n), "note": "é" * 25_000} for n in range(420)]
    async with session(php.url) as redcap:
        assert (await redcap.import_records(rows)).count == 420
        sent = [seen for seen in php.seen if "data" in seen["post"]]
        assert sum(seen["size"] for seen in sent) > 20 * 2**20
        assert (
            sorted(
                (r for s in sent for r in json.loads(s["post"]["data"])), key=lambda r: int(r["id"])
            )
            == rows
        )
        with pytest.raises(ra.TooLargeError, match="post_max_size"):
            await redcap.import_file("1", "f", "big.bin", bytes(9 * 2**20))


@pytest.mark.parametrize("errors", ["html", "plain", "hidden"])
@pytest.mark.parametrize("wire", ["json", "csv"])
async def test_a_fatal_error_in_the_middle_of_a_reply_is_noticed(php, errors, wire):
    async with session(php.url, errors) as redcap:
        rows = await redcap.export_records(wire=wire)
        assert rows == [{"id": str(n), "note": f"n{n}"} for n in range(1, 9)]
        with pytest.raises(ra.BadReplyError if errors == "hidden" else ra.TooLargeError):
            await redcap.export_report(1)


async def test_values_survive_phps_own_csv_both_ways(php):
    bits = ["a", " ", '"', "\\", ",", "\n", "\r", "é", "'", "-", "\t"]
    notes = ["".join(parts) for parts in product(bits, bits, ["", '"', "\\"])]
    table = pa.table({"id": [str(n) for n in range(1, len(notes) + 1)], "note": notes})
    async with session(php.url, "store") as redcap:
        await redcap.import_records(table, batch_size=1)
        assert [row["note"] for row in await redcap.export_records()] == notes
        for start in range(0, len(notes), 6):
            ids = table["id"][start : start + 6].to_pylist()
            arrived = await redcap.export_table(records=ids, batch_size=1)
            assert arrived["note"].to_pylist() == notes[start : start + 6]
    kinds = {("data" in seen["post"], seen["post"].get("format")) for seen in php.seen}
    assert kinds >= set(product([True, False], ["csv", "json"]))
