"""The benchmark's server, run as a process of its own.

A request holds one of four workers for as long as its study says: so much for being a request, and
so much for each cell.
"""

import asyncio
import hashlib
import re
import sys
import time
from collections import Counter
from urllib.parse import parse_qsl

import orjson

from benchmarks import large
from benchmarks.replay import Replay
from benchmarks.study import Study

WORKERS = 4
_PART = re.compile(rb'name="([^"]+)"\r\n\r\n')


class Server:
    """Owns the workers, and counts their requests and their time."""

    def __init__(self, folder):
        self._replay = Replay(folder)
        self._workers = asyncio.Semaphore(WORKERS)
        self._traffic = Counter()
        self._upload = ""

    async def serve(self, reader, writer):
        try:
            while True:
                await self._exchange(reader, writer)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    async def _exchange(self, reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        size = int(re.search(rb"(?i)content-length: (\d+)", head)[1])
        if size > large.ATTACHMENT_SIZE:
            self._upload = await _hash_upload(reader, size)
            return await _send(writer, b"")
        form = _form_of(await reader.readexactly(size))
        project, content = Study.of(form["token"]), form["content"]
        if content == "file" and not project.files:
            _send_head(writer, large.ATTACHMENT_SIZE, 'application/pdf; name="scan.pdf"')
            for block in large.attachment_blocks():
                writer.write(block)
                await writer.drain()
            return None
        if content == "uploaded":
            return await _send(writer, self._upload.encode())
        if content == "traffic":
            traffic, self._traffic = self._traffic, Counter()
            return await _send(writer, orjson.dumps(traffic))
        async with self._workers:
            start = time.monotonic()
            body, cells = self._replay.answer(form)
            seconds = project.request_ms / 1e3 + cells * project.cell_us / 1e6
            await asyncio.sleep(max(0, start + seconds - time.monotonic()))
        self._traffic.update(requests=1, busy=seconds / WORKERS)
        if content == "file":
            return await _send(writer, body, 'application/pdf; name="scan.pdf"')
        return await _send(writer, body)


def _form_of(body):
    """`data` is left undecoded, so that the server's own work stays out of the timings."""
    if body.startswith(b"--"):
        parts = body.split(body[: body.index(b"\r\n")])[1:-1]
        fields = {(m := _PART.search(p))[1].decode(): p[m.end() : -2] for p in parts}
        return {name: value if name == "data" else value.decode() for name, value in fields.items()}
    before, _, after = body.partition(b"&data=")
    data, _, after = after.partition(b"&")
    return dict(parse_qsl((before + b"&" + after).decode())) | ({"data": data} if data else {})


async def _hash_upload(reader, size):
    size -= len(await reader.readuntil(b"application/octet-stream\r\n\r\n"))
    digest = hashlib.sha256()
    for _ in large.attachment_blocks():
        digest.update(await reader.readexactly(large.BLOCK))
    await reader.readexactly(size - large.ATTACHMENT_SIZE)
    return digest.hexdigest()


def _send_head(writer, size, kind):
    head = f"HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nContent-Length: {size}\r\n\r\n"
    writer.write(head.encode())


async def _send(writer, body, kind="application/json; charset=utf-8"):
    _send_head(writer, len(body), kind)
    # In slices, since asyncio copies whatever it has not yet sent after each write.
    for start in range(0, len(body), 2**20):
        writer.write(body[start : start + 2**20])
        await writer.drain()


async def main(folder):
    server = await asyncio.start_server(Server(folder).serve, "127.0.0.1", 0, limit=2**22)
    print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/api/", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
