"""The one request that gives a study's design, its data, or both."""

import re
from collections.abc import Iterable
from typing import IO, NamedTuple

from redcap_async.errors import BadReplyError
from redcap_async.openclinica.api import Call
from redcap_async.transport.channel import Read
from redcap_async.transport.reply import Reply

# How a whole document ends, in each format that the server gives.
ENDINGS = {"xml": rb"(?:</(?:\w+:)?ODM\s*>|<(?:\w+:)?ODM\b[^<]*/>)\s*\Z", "json": rb"[}\]]\s*\Z"}


class Flags(NamedTuple):
    """What a reply is to hold, and in which format."""

    metadata: bool = False
    audits: bool = False
    notes: bool = False
    archived: bool = False
    data: bool = True
    kind: str = "xml"


def odm_call(oid: str, keys: Iterable[str], flags: Flags) -> Call:
    """`keys` are the participant, the event and the form."""
    # All four are sent, since servers differ in their defaults.
    query = {
        "includeMetadata": flags.metadata,
        "includeAudits": flags.audits,
        "includeDNs": flags.notes,
        "showArchived": flags.archived,
    }
    if not flags.data:
        query["clinicaldata"] = False
    return Call(
        "clinical data" if flags.data else "design",
        "GET",
        ["clinicaldata", oid, *keys],
        idempotent=True,
        query=query,
        accept=f"application/{flags.kind}",
    )


def saving(file: IO[bytes], kind: str = "xml") -> Read[None]:
    async def read(reply: Reply) -> None:
        await reply.save(file)
        if not re.search(ENDINGS[kind], reply.tail):
            raise BadReplyError("The server's reply is cut short. Try again, or ask for less.")

    return read
