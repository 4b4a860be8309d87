"""A replay server, run as its own process. The token says what it serves.

A token is `<records>x<columns>x<microseconds a record>x<round trip in ms>`, padded to 32
characters. A request holds one of four workers for that time, or for a share of it if it asks for
the id column alone. With a round trip, all connections also share a link of 100 Mbit/s each way.
"""

import asyncio
import csv
import functools
import hashlib
import io
import re
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path
from urllib.parse import parse_qsl, unquote_to_bytes

import orjson

from benchmarks import large, study
from redcap_async.testing.redcap.wire import csv_text

WORKERS = 4
BITS_A_SECOND = 100e6
PART = re.compile(rb'name="([^"]+)"\r\n\r\n')


def token(records, columns=200, microseconds=0, round_trip=0):
    return f"{records}x{columns}x{microseconds}x{round_trip}".ljust(32, "_")


def settings_of(form):
    return map(int, form["token"].rstrip("_").split("x"))


class Link:
    """One direction of the simulated network."""

    def __init__(self):
        self._free_at = 0.0

    async def carry(self, size, round_trip):
        if round_trip:
            now = asyncio.get_running_loop().time()
            self._free_at = max(now, self._free_at) + 8 * size / BITS_A_SECOND
            await asyncio.sleep(self._free_at - now + round_trip / 2000)


def form_of(body):
    """`data` is left undecoded, so that the server's own work stays out of the timings."""
    if body.startswith(b"--"):
        parts = body.split(body[: body.index(b"\r\n")])[1:-1]
        fields = {(m := PART.search(p))[1].decode(): p[m.end() : -2] for p in parts}
        return {name: value if name == "data" else value.decode() for name, value in fields.items()}
    before, _, after = body.partition(b"&data=")
    data, _, after = after.partition(b"&")
    return dict(parse_qsl((before + b"&" + after).decode())) | ({"data": data} if data else {})


class Replay:
    def __init__(self, folder):
        self._folder = Path(folder)
        self._workers = asyncio.Semaphore(WORKERS)
        self._received = []
        self._upload = ""
        self._edited = range(0)
        self._up, self._down = Link(), Link()
        self._traffic = Counter()

    @functools.cache  # noqa: B019  (there is one Replay, and it lives as long as the process)
    def lines(self, columns):
        return (self._folder / f"{columns}.jsonl").read_bytes().splitlines()

    @functools.cache  # noqa: B019
    def csv_lines(self, columns):
        """The header, and each line from its first comma."""
        rows = list(map(orjson.loads, self.lines(columns)))
        header, *lines = csv_text([rows[0], *map(dict.values, rows)]).encode().splitlines(True)
        return header, [line[line.index(b",") :] for line in lines]

    def as_csv(self, ids, columns):
        header, lines = self.csv_lines(columns)
        return header + b"".join(
            [b"%d%s" % (n, lines[(n - (n not in self._edited)) % len(lines)]) for n in ids]
        )

    @functools.cache  # noqa: B019
    def whole(self, records, columns, kind):
        if kind == "ids":
            return orjson.dumps([{"record_id": str(n + 1)} for n in range(records)])
        if kind == "json":
            return b"[%s]" % b",".join(study.stretched(self.lines(columns), records))
        return self.as_csv(range(1, records + 1), columns)

    def answer(self, form):
        """The body, and how many records' worth of work it is."""
        records, columns, *_ = settings_of(form)
        repeats = not records  # the project that starts empty has a repeating instrument
        if columns == study.FILES_ONLY and form["content"] in ("metadata", "record", "file"):
            return of_files(form, records), 0
        if form["content"] in (
            "edit",
            "undo",
        ):  # one record in a hundred gets the next one's values
            self._edited = range(100, records * (form["content"] == "edit") + 1, 100)
            return b"", 0
        if form["content"] == "project_xml":
            return f'<ODM CreationDateTime="{datetime.now():%Y-%m-%dT%H:%M:%S}"></ODM>'.encode(), 0
        if form["content"] == "dag":
            return b"[]", 0
        if form["content"] == "metadata":
            return orjson.dumps(study.metadata(columns) + [study.DOSE] * repeats), 0
        if form["content"] == "project":
            flags = {"is_longitudinal": 0, "has_repeating_instruments_or_events": int(repeats)}
            return orjson.dumps({"project_id": records, **flags}), 0
        if form["content"] == "repeatingFormsEvents":
            return orjson.dumps([{"form_name": study.DOSE["form_name"]}]), 0
        if form["content"] == "received":
            return self._digest_received(dict).encode(), 0
        if form["content"] == "received_numbers":
            return self._digest_received(study.without_point_zero).encode(), 0
        if form["content"] != "record":
            return b'{"error":"You cannot export form/event mappings for classic projects"}', 0
        if data := form.get("data"):
            self._received.append((form["format"], data))
            if form["returnContent"] == "count":
                count = data.count(b"record_id" if form["format"] == "json" else b"%0A")
                count -= form["format"] == "csv"
                return b'{"count":%d}' % count, count
            ids = re.findall(rb'(?:\n|\{"record_id":)("\d+")', data)
            return b"[%s]" % b",".join(ids), len(ids)
        if ids := [int(value) for name, value in form.items() if name.startswith("records[")]:
            if "fields[0]" in form and "fields[1]" not in form and "forms[0]" not in form:
                return orjson.dumps([{"record_id": str(n)} for n in ids]), len(ids) / columns
            if form["format"] == "csv":
                return self.as_csv(ids, columns), len(ids)
            lines = self.lines(columns)
            return b"[%s]" % b",".join(study.renumbered(lines, n) for n in ids), len(ids)
        if "dateRangeBegin" in form:
            return orjson.dumps([{"record_id": str(n)} for n in self._edited]), records / columns
        if "fields[0]" in form and "fields[1]" not in form:
            return self.whole(records, columns, "ids"), records / columns
        return self.whole(records, columns, form["format"]), records

    def _digest_received(self, spell):
        if self._upload:
            digest, self._upload = self._upload, ""
            return digest
        bodies, self._received = self._received, []
        return study.stored_digest(spell(row) for body in bodies for row in rows_in(*body))

    async def serve(self, reader, writer):
        try:
            while True:
                await self._exchange(reader, writer)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    async def _exchange(self, reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        if head.startswith(b"GET"):
            return await send(writer, large.odm_blocks(), large.ODM_SIZE, "application/xml")
        size = int(re.search(rb"(?i)content-length: (\d+)", head)[1])
        if size > large.ATTACHMENT_SIZE:
            self._upload = await hash_upload(reader, size)
            return await send(writer, [], 0)
        form = form_of(await reader.readexactly(size))
        if form["content"] == "file" and list(settings_of(form))[1] != study.FILES_ONLY:
            kind = 'application/octet-stream; name="scan.bin"'
            return await send(writer, large.attachment_blocks(), large.ATTACHMENT_SIZE, kind)
        if form["content"] == "traffic":
            body, self._traffic = orjson.dumps(self._traffic), Counter()
            return await send(writer, [body], len(body))
        _, _, microseconds, round_trip = settings_of(form)
        await self._up.carry(size, round_trip)
        async with self._workers:
            start = asyncio.get_running_loop().time()
            body, work = self.answer(form)
            seconds = work * microseconds / 1e6
            await asyncio.sleep(max(0, start + seconds - asyncio.get_running_loop().time()))
        self._traffic.update(requests=1, megabytes=(size + len(body)) / 1e6)
        self._traffic.update(batches=int("records[0]" in form))
        await self._down.carry(len(body), round_trip)
        if form["content"] == "file":
            self._traffic.update(files=1)
            return await send(writer, [body], len(body), 'application/pdf; name="scan.pdf"')
        return await send(writer, [body], len(body))


def of_files(form, records):
    if form["content"] != "record":
        is_file = form["content"] == "file"
        return study.scan(form["record"]) if is_file else orjson.dumps(study.FILE_FIELDS)
    ids = [value for name, value in form.items() if name.startswith("records[")]
    ids = ids or [str(n + 1) for n in range(records)]
    if form.get("type") == "eav":
        cells = ((n, name) for n in ids for name in ("record_id", "scan"))
        return orjson.dumps([{"record": n, "field_name": name, "value": n} for n, name in cells])
    scans = {"scan": "scan.pdf"} if "scan" in form.values() else {}
    return orjson.dumps([{"record_id": n, **scans} for n in ids])


def rows_in(kind, data):
    if not data.startswith((b"[", b"record_id,")):
        data = unquote_to_bytes(data.replace(b"+", b" "))
    return orjson.loads(data) if kind == "json" else csv.DictReader(io.StringIO(data.decode()))


async def hash_upload(reader, size):
    size -= len(await reader.readuntil(b"application/octet-stream\r\n\r\n"))
    digest = hashlib.sha256()
    for _ in large.attachment_blocks():
        digest.update(await reader.readexactly(large.BLOCK))
    await reader.readexactly(size - large.ATTACHMENT_SIZE)
    return digest.hexdigest()


async def send(writer, blocks, size, kind="application/json; charset=utf-8"):
    writer.write(
        f"HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nContent-Length: {size}\r\n\r\n".encode()
    )
    for block in blocks:
        writer.write(memoryview(block))
        await writer.drain()


async def main(folder):
    server = await asyncio.start_server(Replay(folder).serve, "127.0.0.1", 0, limit=2**22)
    print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/api/", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
