"""Tells a server's own words from the same words in data, or in an echo of the request."""

import csv
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from urllib.parse import unquote

from redcap_async.transport.body import Upload

# How the server's own sentences begin.
_OPENING = re.compile(r"(?:Your IP(?: address)? has been |You have been |You |REDCap )?")


def says(text: str, words: str, sent: Iterable[object] = ()) -> bool:
    """Words that were also sent count only where they open the message."""
    if (start := text.find(words)) < 0:
        return False
    return bool(_OPENING.fullmatch(text, 0, start)) or not _holds(sent, words)


def is_table(text: str, content_type: str) -> bool:
    """Whether the first line is a CSV's header, where a label may say anything."""
    if "\n" not in text:
        return bool(re.search(r'"[,;\t|^]|[,;\t|^]"', text))
    if "csv" in content_type or text.startswith('"'):
        return True
    for delimiter in ",;\t|^":
        with suppress(csv.Error, ValueError):
            header, row = islice(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter), 2)
            if len(header) == len(row) > 1:
                return True
    return False


def _holds(sent: Iterable[object], words: str) -> bool:
    for value in sent:
        if isinstance(value, bytes):
            found = words.lower().encode() in value.lower()
        elif isinstance(value, list | tuple):
            found = _holds(value, words)
        else:
            text = value.name if isinstance(value, Upload) else unquote(str(value))
            found = words.lower() in text.lower()
        if found:
            return True
    return False
