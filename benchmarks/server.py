"""A replay server, run as its own process. The token says what it serves.

A token is `<records>x<columns>x<microseconds a record>`, padded to 32 characters. A request holds
one of four workers for that time, or for a share of it if it asks for the id column alone.
"""

import asyncio
import functools
import hashlib
import re
import sys
from pathlib import Path
from urllib.parse import parse_qsl, unquote_to_bytes

import orjson

from benchmarks import large, study
from redcap_async.formats.csv import write_csv

WORKERS = 4
PART = re.compile(rb'name="([^"]+)"\r\n\r\n')


def token(records, columns=200, microseconds=0):
    return f"{records}x{columns}x{microseconds}".ljust(32, "_")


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

    @functools.cache  # noqa: B019  (there is one Replay, and it lives as long as the process)
    def lines(self, columns):
        return (self._folder / f"{columns}.jsonl").read_bytes().splitlines()

    @functools.cache  # noqa: B019
    def whole(self, records, columns, kind):
        if kind == "ids":
            return orjson.dumps([{"record_id": str(n + 1)} for n in range(records)])
        lines = study.stretched(self.lines(columns), records)
        if kind == "json":
            return b"[%s]" % b",".join(lines)
        rows = list(map(orjson.loads, lines))
        return write_csv([rows[0], *(row.values() for row in rows)]).encode()

    def answer(self, form):
        """The body, and how many records' worth of work it is."""
        records, columns, _ = map(int, form["token"].rstrip("_").split("x"))
        if form["content"] == "metadata":
            return orjson.dumps(study.metadata(columns)), 0
        if form["content"] == "project":
            flags = ("is_longitudinal", "has_repeating_instruments_or_events")
            return orjson.dumps({"project_id": records, **dict.fromkeys(flags, 0)}), 0
        if form["content"] == "received":
            return self._digest_received().encode(), 0
        if form["content"] != "record":
            return b'{"error":"You cannot export form/event mappings for classic projects"}', 0
        if data := form.get("data"):
            self._received.append(data)
            if form["returnContent"] == "count":
                count = data.count(b"record_id")
                return b'{"count":%d}' % count, count
            ids = re.findall(rb'\{"record_id":("\d+")', data)
            return b"[%s]" % b",".join(ids), len(ids)
        if ids := [int(value) for name, value in form.items() if name.startswith("records[")]:
            lines = self.lines(columns)
            return b"[%s]" % b",".join(study.renumbered(lines, n) for n in ids), len(ids)
        if "fields[0]" in form and "fields[1]" not in form:
            return self.whole(records, columns, "ids"), records / columns
        return self.whole(records, columns, form["format"]), records

    def _digest_received(self):
        if self._upload:
            digest, self._upload = self._upload, ""
            return digest
        bodies, self._received = self._received, []
        texts = (
            b if b.startswith(b"[") else unquote_to_bytes(b.replace(b"+", b" ")) for b in bodies
        )
        return study.stored_digest(row for text in texts for row in orjson.loads(text))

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
        if form["content"] == "file":
            kind = 'application/octet-stream; name="scan.bin"'
            return await send(writer, large.attachment_blocks(), large.ATTACHMENT_SIZE, kind)
        async with self._workers:
            start = asyncio.get_running_loop().time()
            body, work = self.answer(form)
            seconds = work * int(form["token"].rstrip("_").split("x")[2]) / 1e6
            await asyncio.sleep(max(0, start + seconds - asyncio.get_running_loop().time()))
        return await send(writer, [body], len(body))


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
