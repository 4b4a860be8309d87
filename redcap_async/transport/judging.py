"""What a reply means. Pure functions of status, headers and body."""

import html
import json
import re
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial

from redcap_async.errors import (
    ApiError,
    AuthenticationError,
    BadReplyError,
    BannedError,
    PermissionDeniedError,
    RedcapError,
    RedirectError,
    RequestTimeoutError,
    ServerBusyError,
    ServerError,
    TooLargeError,
)
from redcap_async.transport.echoes import is_table, says

# The request's values, which an error may quote.
Sent = Collection[object]

_PAGE = re.compile(
    r"(?:<\?xml[^>]*>\s*)?<(?:!doctype html|!--|html|head|body|meta|title|script|style|link|div"
    r"|table|center|font|pre|span|h\d|br|b|p)\b|<!--",
    re.IGNORECASE,
)
_XML_ERROR = re.compile(r"(?:<\?xml[^>]*>\s*)?(?:<hash>\s*)?<error>(.*?)(?:</error>|\Z)", re.DOTALL)
_JSON_ERROR = re.compile(r'\{\s*"error"\s*:')
_FATAL = re.compile(r"(?:PHP )?(?:Fatal error|Warning):")
# Anchored at the end: the same words inside a value are followed by a closing quote.
_FATAL_TAIL = re.compile(
    r"(?:Fatal error(?:</b>)?: .{0,2000} on line (?:<b>)?\d+(?:</b><br />)?\s*"
    r'(?:\{"error":.*\}|ERROR: .*|<\?xml.*</hash>)?'
    r'|(?:\{"error":"|\nERROR: )REDCap ran out of server memory[\w ./\\]*(?:"\})?)\s*\Z',
    re.DOTALL,
)
_NO_RIGHT = re.compile(
    r"Insufficient user privileges|You (do not have .{0,200}?(?:privileges|permission|rights))"
)


def judge_redcap(
    status: int, headers: Mapping[str, str], body: bytes, sent: Sent = ()
) -> RedcapError | None:
    text = decode(body)
    message = _error_text(text)
    page = is_page(text)
    # In a good reply only the first line can be the server's own words; the rest is data.
    if status == 200 and message is None and not page and not _FATAL.match(text):
        if text.startswith(("[", "{", "<")):
            return None
        known = _known(200, text.partition("\n")[0], sent)
        return None if not known or is_table(text, headers.get("content-type", "")) else known
    # Rejections quote values, also where their JSON is cut and cannot be decoded.
    rejections = message is not None and message.startswith(('"', '{"error":"\\"'))
    if not rejections and (known := _known(status, message or text, () if page else sent)):
        return known
    if error := judge_http(status, headers, text, message):
        return error
    if message is None and status == 200:
        return BadReplyError(f"PHP failed on the server: {brief(text)}")
    if message is None:
        message = text[:2000] or f"HTTP {status} with no text. Check that the URL ends in /api/"
    return ApiError(message, status=status) if rejections else _refusal(status, message, sent)


def judge_attachment(
    status: int, headers: Mapping[str, str], body: bytes, sent: Sent = ()
) -> RedcapError | None:
    """A file's content may look like anything. The name in its headers marks it as a file."""
    described = headers.get("content-type", "") + ";" + headers.get("content-disposition", "")
    if status == 200 and re.search(r";\s*(?:(?:file)?name\*?=|attachment)", described):
        return None
    return judge_redcap(status, headers, body, sent)


def judge_module(
    status: int, headers: Mapping[str, str], body: bytes, sent: Sent = ()
) -> RedcapError | None:
    """With status 200 the body is the module's choice, unless REDCap itself is out of order."""
    error = judge_attachment(status, headers, body, sent)
    outage = isinstance(error, BannedError | ServerError | TooLargeError)
    return error if status != 200 or outage else None


def judge_tail(status: int, headers: Mapping[str, str], tail: bytes) -> RedcapError | None:
    """PHP can die after it has sent status 200 and part of the data."""
    if b"Fatal error" not in tail and b"server memory" not in tail:
        return None
    if fatal := _FATAL_TAIL.search(decode(tail)):
        return _known(status, fatal[0]) or BadReplyError("PHP failed in the middle of the reply.")
    return None


def judge_http(
    status: int, headers: Mapping[str, str], text: str, message: str | None = None
) -> RedcapError | None:
    """Failures that any server, or a gateway in front of one, can give."""
    summary = brief(message or text)
    detail = f"HTTP {status}" + (f": {summary}" if summary else "")
    if 300 <= status < 400:
        location = headers.get("location", "")
        return RedirectError(
            f"The server redirects to {location or 'another address'}. Redirects are not "
            "followed; if you trust that address and it is the API's, use it as the URL.",
            location=location,
        )
    if status in (429, 503):
        return ServerBusyError(
            f"The server is busy ({detail}). Try later, or lower concurrency.",
            status=status,
            retry_after=_retry_after(headers.get("retry-after", "")),
        )
    if status in (408, 504, 524):
        return RequestTimeoutError(f"A gateway stopped waiting for the server ({detail}).")
    if status == 413:
        return TooLargeError(f"The request is too large for the server ({detail}).", status=413)
    if status >= 500 and status != 501:
        return ServerError(f"The server failed ({detail}). Try later.", status=status)
    if is_page(text):
        error = BadReplyError(
            f"The server sent a web page, not an API reply ({detail}). Check that the URL is "
            "the API's (REDCap's ends in /api/), and that no login or offline page is in the way."
        )
        error._transient = error._unclear = status == 200
        return error
    return None


def out_of_memory(message: str, status: int) -> TooLargeError:
    error = TooLargeError(message, status=status)
    error._unclear = True  # nobody knows what a crashed import leaves behind
    return error


def scrub(error: RedcapError, secret: str) -> None:
    """Error pages and redirects can echo what was sent."""
    hide = partial(re.compile(re.escape(secret), re.IGNORECASE).sub, "[secret]")
    error.args = (hide(str(error)),)
    if isinstance(error, RedirectError):
        error.location = hide(error.location)


def decode(body: bytes) -> str:
    return body.decode("utf-8-sig", "replace").strip()


def is_page(text: str) -> bool:
    return bool(_PAGE.match(text))


def _known(status: int, text: str, sent: Sent = ()) -> RedcapError | None:
    """Failures that are told by their words, since their status is 200 or unknown."""
    said = partial(says, text, sent=sent)
    if said("banned due to suspected abuse"):
        return BannedError(
            "REDCap has banned this IP address, most likely for passing its rate limit. Ask an "
            "administrator to lift the ban, and lower requests_per_minute.",
            status=status,
        )
    if said("POST Content-Length of"):
        return TooLargeError("The request is over the server's post_max_size.", status=status)
    if said("ran out of server memory") or said("Allowed memory size of"):
        return out_of_memory("REDCap ran out of server memory. Ask for less at a time.", status)
    if said("Maximum execution time of"):
        return RequestTimeoutError("PHP's time limit stopped the request. Ask for less at a time.")
    if said("multiple browser tabs of the same REDCap page"):
        return ServerError("REDCap sent its page about multiple browser tabs.", status=status)
    if said("The hostname (") and said("combination could not connect"):
        # The text names the database's host and user, so it is not repeated.
        error = ServerError("REDCap cannot reach its database. Try later.", status=status)
        error._unclear = False
        return error
    return None


def _refusal(status: int, message: str, sent: Sent) -> RedcapError:
    if status == 401 or says(message, "do not have permissions to use the API", sent):
        return AuthenticationError(
            f"{message}. The token is wrong, revoked, or from another server: "
            "copy it again from the project's API page.",
            status=status,
        )
    no_right = _NO_RIGHT.search(message)
    if status == 403 or (no_right and says(message, no_right[1] or no_right[0], sent)):
        cure = "Ask the project's owner for that right."
        if "report_id" in message:
            cure = "Check the report's number, and that this user may see it."
        return PermissionDeniedError(f"{message.rstrip('.')}. {cure}", status=status)
    if not message:
        return TooLargeError(
            "REDCap sent an empty error, as it does when a request is too large.", status=status
        )
    return ApiError(message, status=status)


def _error_text(text: str) -> str | None:
    if text.startswith("ERROR:"):
        return text.removeprefix("ERROR:").strip()
    if _JSON_ERROR.match(text):
        try:
            return str(json.loads(text, strict=False)["error"] or "")
        except (ValueError, RecursionError):
            return text
    if match := _XML_ERROR.match(text):
        cdata = re.fullmatch(r"\s*<!\[CDATA\[(.*)\]\]>\s*", match[1], re.DOTALL)
        return cdata[1] if cdata else html.unescape(match[1])
    return None


def brief(text: str) -> str:
    if is_page(text):
        title = re.search(r"<(title|h1)[^>]*>([^<]*)", text[:20_000], re.IGNORECASE)
        text = html.unescape(title[2]) if title else ""
    return " ".join(text[:2000].split())


def _retry_after(value: str) -> float | None:
    if re.fullmatch(r"\d+(\.\d+)?", value.strip()):
        return float(value)
    try:
        when = parsedate_to_datetime(value)
    except ValueError:
        return None
    return max(0.0, (when.replace(tzinfo=when.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
