"""A transport in front of the sandbox, with the faults that the sandbox lacks."""

import csv
import gzip
import io
import json
import random
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from urllib.parse import parse_qsl

import httpx

from redcap_async.testing import Faults
from redcap_async.testing.redcap import wire
from tests.chaos.loop import turns
from tests.chaos.world import ID

_NO_MEMORY = b'{"error":"REDCap ran out of server memory. The request cannot be processed."}'


@dataclass
class Weather:
    """What the network does during one call."""

    share: float = 0
    """Of requests, for the sandbox's faults; half as many meet one of `passing`."""
    passing: tuple[str, ...] = ("gzip_cut", "empty", "broken")
    hidden_cuts: bool = True
    always: str | None = None
    """A fault that every reply with data meets."""
    gzip: bool = False
    cut_at: int | None = None
    cut_at_line_end: bool = False
    cut_json: bool = False
    short_record: str | None = None
    """Its last row is left out of every reply."""
    request_limit: int | None = None
    resets: bool = False
    """Past the limit, the connection closes before the 413 can be read."""
    reply_limit: int | None = None

    @property
    def is_fair(self):
        """Whether a job has no excuse: size limits are for it to get round."""
        return not (self.share or self.always or self.cut_at or self.short_record)

    def __str__(self):
        plain = vars(Weather())
        return str({name: value for name, value in vars(self).items() if value != plain[name]})


class TooManyRequestsError(Exception):
    pass


@dataclass
class Seen:
    """One request."""

    kind: str
    form: dict[str, str]
    rows: list[dict[str, str]]
    status: int | None = None
    got_nothing: bool = False


class Network(httpx.AsyncBaseTransport):
    """Serves one call."""

    def __init__(self, sandbox, weather, seed, limits):
        self.log: list[Seen] = []
        self.counts = Counter()
        self.faults = 0
        self.overrun = None
        self.watchers: list[Callable[[Network], None]] = []
        self.refuse = lambda rows: None
        self._weather, self._limits, self._dice = weather, limits, random.Random(seed)
        self._inner = sandbox._client_options({})["http_client"]._transport
        faults = Faults.mixed(weather.share, seed=seed, stall_seconds=60)
        sandbox.faults = faults if weather.hidden_cuts else replace(faults, cut_body=0)

    async def handle_async_request(self, request):
        await request.aread()
        self.log.append(seen := seen_in(request))
        self.counts.update([seen.kind, "request"])
        for kind, limit in self._limits.items():
            if self.counts[kind] > limit:
                self.overrun = self.overrun or kind
        for watch in self.watchers:
            watch(self)
        await turns(self._dice.randrange(4))
        if self.overrun:
            raise TooManyRequestsError
        status, headers, body = await self._answer(request, seen)
        await turns(self._dice.randrange(4))
        seen.status = status
        return self._deliver(request, seen, status, headers, body)

    async def _answer(self, request, seen):
        weather = self._weather
        if weather.request_limit and len(request.content) > weather.request_limit:
            self.faults += 1
            if weather.resets:
                raise self._dice.choice([httpx.WriteError, httpx.ReadError])("Connection reset")
            return 413, {}, b"<html><title>413 Request Entity Too Large</title></html>"
        if seen.kind == "write" and (message := self.refuse(seen.rows)):
            return 400, {"content-type": "application/json"}, _json({"error": message})
        request.extensions["timeout"] = {"read": 0}  # a stall times out with no clock involved
        reply = await self._inner.handle_async_request(request)
        if seen.kind == "fetch" and len(reply.content) > (weather.reply_limit or inf):
            self.faults += 1
            return self._dice.choice([200, 500]), {}, _NO_MEMORY
        return reply.status_code, {"content-type": reply.headers["content-type"]}, reply.content

    def _deliver(self, request, seen, status, headers, body):
        weather, dice, whole = self._weather, self._dice, body
        fault = dice.choice(weather.passing) if dice.random() < weather.share / 2 else None
        if seen.kind in ("fetch", "download"):
            fault = weather.always or fault
        if status == 200 and seen.kind == "fetch" and (weather.short_record or fault == "rows"):
            body = _without_a_row(body, seen.form.get("format"), weather.short_record, dice)
        if status == 200 and weather.cut_at and seen.kind in ("fetch", "list"):
            body = self._cut(body, seen.form.get("format"))
        if fault == "empty":
            status, headers, body = 200, {"content-type": "text/html"}, b""
        seen.got_nothing = status == 200 and not body
        self.faults += body != whole or fault in ("gzip_cut", "broken")
        accepted = "gzip" in request.headers.get("accept-encoding", "")
        if accepted and body and (weather.gzip or fault == "gzip_cut"):
            headers, body = headers | {"content-encoding": "gzip"}, gzip.compress(body, 1, mtime=0)
            if fault == "gzip_cut":
                body = body[: dice.randrange(1, len(body))]
        if fault == "broken":
            body = body[: dice.randrange(len(body) or 1)]
        stream = _Body(body, dice.randrange(len(body) + 1), broken=fault == "broken")
        return httpx.Response(status, headers=headers, stream=stream)

    def _cut(self, body, kind):
        weather = self._weather
        if len(body) <= weather.cut_at or not (kind == "csv" or weather.cut_json):
            return body
        body = body[: weather.cut_at]
        return body[: body.rfind(b"\n") + 1 or None] if weather.cut_at_line_end else body


class _Body(httpx.AsyncByteStream):
    """httpx would decode bytes given as `content` before the client saw them."""

    def __init__(self, body, split, *, broken):
        self._chunks, self._broken = (body[:split], body[split:]), broken

    async def __aiter__(self):
        for chunk in filter(None, self._chunks):
            yield chunk
        if self._broken:
            raise httpx.RemoteProtocolError("The connection closed in the middle of the body")


def seen_in(request):
    """The email package, which tests.support reads forms with, would double a seed's time."""
    text = request.content.decode()
    if boundary := request.headers["content-type"].partition("boundary=")[2]:
        parts = (part.partition("\r\n\r\n") for part in text.split(f"--{boundary}")[1:-1])
        form = {re.search(r'name="(.*?)"', head)[1]: value[:-2] for head, _, value in parts}
    else:
        form = dict(parse_qsl(text, keep_blank_values=True))
    if form["content"] != "record":
        is_download = form["content"] in ("report", "file", "pdf")
        return Seen("download" if is_download else "design", form, [])
    if "data" in form:
        return Seen("write", form, wire.read_table(form["data"], form["format"]))
    columns = [value for name, value in form.items() if name.startswith(("fields", "forms"))]
    return Seen("list" if columns == [ID] else "fetch", form, [])


def _without_a_row(body, kind, record, dice):
    """The last row of that record, or else any row of a record that has several."""
    try:
        text = body.decode()
        rows = json.loads(text) if kind == "json" else list(csv.reader(io.StringIO(text)))
        ids = [row[ID if kind == "json" else 0] for row in rows]
    except (ValueError, LookupError, TypeError):  # the sandbox has already spoilt it
        return body
    places = [i for i, name in enumerate(ids) if ids.count(name) > 1 and record in (None, name)]
    if not places:
        return body
    del rows[places[-1] if record else dice.choice(places)]
    return _json(rows) if kind == "json" else wire.csv_text(rows).encode()


def _json(value):
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()
