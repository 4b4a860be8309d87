"""What REDCap calls an export's columns, when labels are asked for in place of names."""

from functools import partial

from redcap_async.bulk.scheduler import gather
from redcap_async.errors import BadReplyError, TooLargeError
from redcap_async.exports.requests import Requests
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.key_columns import KEY_LABELS
from redcap_async.transport.api import Api
from redcap_async.transport.reply import Reply, parse_pieces


async def fetch_labels(api: Api, requests: Requests, record: str | None) -> dict[str, str]:
    """Batches need raw headers to be checked, so the labels come from one record apart."""
    columns = requests.dictionary.columns
    ours = {name: column.label or name for name, column in columns.items()}
    if record is None:
        return ours
    try:
        raw, labels = await gather(
            *(partial(_header, api, requests, record, kind) for kind in ("raw", "label"))
        )
    except (BadReplyError, TooLargeError):  # the record is gone or huge; ours are nearly the same
        raw, labels = [], []
    theirs = dict(zip(raw, labels, strict=True)) if len(raw) == len(labels) else {}
    return KEY_LABELS | ours | theirs


async def _header(api: Api, requests: Requests, record: str, kind: str) -> list[str]:
    async def read(reply: Reply) -> list[str]:
        parser = CsvParser(",")
        if not await parse_pieces(parser, await reply.pieces()):
            raise BadReplyError("No row follows the header, so it may be cut short.")
        return parser.header

    call = requests.data([record], as_csv=True, csvDelimiter=",", rawOrLabelHeaders=kind)
    return await api.send(call, read)
