"""What a reply means. Pure functions from its status, headers and body to a verdict."""

import html
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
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
    reworded,
)
from redcap_async.transport.echoes import is_table, says
from redcap_async.transport.verdict import Cause, Verdict

# The request's values, which an error may quote.
Sent = Collection[object]
# A server that asks for a longer wait than this is not tried again.
_LONGEST_RETRY_AFTER = 900.0
# Apache's shortest timeout is a second. A gateway whose server is down answers sooner.
_SHORTEST_TIMEOUT = 0.9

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
_STOCK_DENIAL = re.compile(
    r"\W*(?:403\W*)?(?:forbidden|access denied|(?:request )?blocked)\W*", re.I
)
_NO_RIGHT = re.compile(
    r"Insufficient user privileges|You (do not have .{0,200}?(?:privileges|permission|rights))"
)


def judge_redcap(
    status: int, headers: Mapping[str, str], body: bytes, sent: Sent = ()
) -> Verdict | None:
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
    if verdict := judge_http(status, headers, text, message):
        return verdict
    if message is None and status == 200:
        return _garbled(f"PHP failed on the server: {brief(text)}")
    if message is None:
        message = text[:2000] or f"HTTP {status} with no text. Check that the URL ends in /api/"
    return _said_no(message, status) if rejections else _refusal(status, message, sent)


def judge_attachment(
    status: int, headers: Mapping[str, str], body: bytes, sent: Sent = ()
) -> Verdict | None:
    """A file's content may look like anything. The name in its headers marks it as a file."""
    described = headers.get("content-type", "") + ";" + headers.get("content-disposition", "")
    if status == 200 and re.search(r";\s*(?:(?:file)?name\*?=|attachment)", described):
        return None
    return judge_redcap(status, headers, body, sent)


def judge_module(
    status: int, headers: Mapping[str, str], body: bytes, sent: Sent = ()
) -> Verdict | None:
    """With status 200 the body is the module's choice, unless REDCap itself is out of order."""
    verdict = judge_attachment(status, headers, body, sent)
    is_outage = verdict and isinstance(verdict.error, BannedError | ServerError | TooLargeError)
    return verdict if status != 200 or is_outage else None


def judge_tail(status: int, headers: Mapping[str, str], tail: bytes) -> Verdict | None:
    """PHP can die after it has sent status 200 and part of the data."""
    if b"Fatal error" not in tail and b"server memory" not in tail:
        return None
    if fatal := _FATAL_TAIL.search(decode(tail)):
        return _known(status, fatal[0]) or _garbled("PHP failed in the middle of the reply.")
    return None


def judge_http(
    status: int, headers: Mapping[str, str], text: str, message: str | None = None
) -> Verdict | None:
    """Failures that any server, or a gateway in front of one, can give."""
    summary = brief(message or text)
    detail = f"HTTP {status}" + (f": {summary}" if summary else "")
    if 300 <= status < 400:
        location = headers.get("location", "")
        return _fatal(
            RedirectError(
                f"The server redirects to {location or 'another address'}. Redirects are not "
                "followed; if you trust that address and it is the API's, use it as the URL.",
                location=location,
            )
        )
    if status in (429, 503):
        return _busy(status, detail, _retry_after(headers.get("retry-after", "")))
    if status in (408, 504, 524):
        return _timed_out(f"A gateway stopped waiting for the server ({detail}).")
    if status == 413:
        return _too_big(f"The request is too large for the server ({detail}).", status)
    if status >= 500 and status != 501:  # For a 502, see also `in_light_of_its_time`.
        return _server_failed(f"The server failed ({detail}). Try later.", status)
    if is_page(text):
        message = (
            f"The server sent a web page, not an API reply ({detail}). Check that the URL is "
            "the API's (REDCap's ends in /api/), and that no login or offline page is in the way."
        )
        return _garbled(message) if status == 200 else _fatal(BadReplyError(message))
    return None


def empty_reply(status: int) -> Verdict:
    """Judge a reply with no bytes, to a call whose answer always has some."""
    message = (
        "The server sent an empty reply, as REDCap does when it runs out of memory. "
        "Ask for less at a time."
    )
    return Verdict(TooLargeError(message, status=status), Cause.EMPTY, may_have_acted=True)


def in_light_of_its_time(verdict: Verdict, ran_for: float) -> Verdict:
    """Apache reports its timeout as 502, where nginx says 504. Only the delay shows it."""
    error = verdict.error
    is_bad_gateway = verdict.cause is Cause.CRASH and getattr(error, "status", 0) == 502
    if not is_bad_gateway or ran_for < _SHORTEST_TIMEOUT:
        return verdict
    message = f"{error} It took {ran_for:.0f} s to say so: a gateway may have stopped waiting."
    return replace(verdict, error=reworded(error, message), cause=Cause.TIMEOUT)


def as_a_firewalls(verdict: Verdict, status: int, body: bytes) -> Verdict:
    """Judge a failure again, knowing that the URL and the token have worked."""
    if status != 403 or not isinstance(verdict.error, BadReplyError | PermissionDeniedError):
        return verdict
    text = decode(body)
    words = _error_text(text)
    if _NO_RIGHT.search(text) or (words and not _STOCK_DENIAL.fullmatch(words)):
        return verdict
    # The page is not quoted, since a firewall's may repeat the value that it objects to.
    message = (
        "The request was refused with HTTP 403, and not in REDCap's words. A firewall in front of "
        "REDCap has probably taken something in it for an attack. Ask its administrator to exempt "
        "the API."
    )
    return Verdict(reworded(verdict.error, message), Cause.BLOCKED, may_have_acted=False)


def without_secret(verdict: Verdict, secret: str) -> Verdict:
    """Error pages and redirects can echo what was sent."""
    hide = partial(re.compile(re.escape(secret), re.IGNORECASE).sub, "[secret]")
    error = verdict.error
    location = {"location": hide(error.location)} if isinstance(error, RedirectError) else {}
    return replace(verdict, error=reworded(error, hide(str(error)), **location))


def decode(body: bytes) -> str:
    return body.decode("utf-8-sig", "replace").strip()


def is_page(text: str) -> bool:
    return bool(_PAGE.match(text))


def _known(status: int, text: str, sent: Sent = ()) -> Verdict | None:
    """Failures that are told by their words, since their status is 200 or unknown."""
    said = partial(says, text, sent=sent)
    if said("banned due to suspected abuse"):
        return _fatal(
            BannedError(
                "REDCap has banned this IP address, most likely for passing its rate limit. Ask "
                "an administrator to lift the ban, and lower requests_per_minute.",
                status=status,
            )
        )
    if said("POST Content-Length of"):
        return _too_big("The request is over the server's post_max_size.", status)
    if said("ran out of server memory") or said("Allowed memory size of"):
        verdict = _too_big("REDCap ran out of server memory. Ask for less at a time.", status)
        return replace(verdict, may_have_acted=True)  # Nobody knows what a crash leaves behind.
    if said("Maximum execution time of"):
        return _timed_out("PHP's time limit stopped the request. Ask for less at a time.")
    if said("multiple browser tabs of the same REDCap page"):
        return _server_failed("REDCap sent its page about multiple browser tabs.", status)
    if said("The hostname (") and said("combination could not connect"):
        # The text names the database's host and user, so it is not repeated.
        verdict = _server_failed("REDCap cannot reach its database. Try later.", status)
        return replace(verdict, may_have_acted=False)
    return None


def _refusal(status: int, message: str, sent: Sent) -> Verdict:
    if status == 401 or says(message, "do not have permissions to use the API", sent):
        return _fatal(
            AuthenticationError(
                f"{message}. The token is wrong, revoked, or from another server: "
                "copy it again from the project's API page.",
                status=status,
            )
        )
    no_right = _NO_RIGHT.search(message)
    if status == 403 or (no_right and says(message, no_right[1] or no_right[0], sent)):
        cure = "Ask the project's owner for that right."
        if "report_id" in message:
            cure = "Check the report's number, and that this user may see it."
        return _fatal(PermissionDeniedError(f"{message.rstrip('.')}. {cure}", status=status))
    if not message:
        return _too_big(
            "REDCap sent an empty error, as it does when a request is too large.", status
        )
    return _said_no(message, status)


def _said_no(message: str, status: int) -> Verdict:
    """With any other status, such as 404, the fault is not in what was asked."""
    cause = Cause.REFUSED if status in (200, 400, 406) else Cause.FATAL
    return Verdict(ApiError(message, status=status), cause, may_have_acted=False)


def _fatal(error: RedcapError) -> Verdict:
    return Verdict(error, Cause.FATAL, may_have_acted=False)


def _too_big(message: str, status: int) -> Verdict:
    return Verdict(TooLargeError(message, status=status), Cause.TOO_BIG, may_have_acted=False)


def _garbled(message: str) -> Verdict:
    return Verdict(BadReplyError(message), Cause.GARBLED, may_have_acted=True)


def _timed_out(message: str) -> Verdict:
    return Verdict(RequestTimeoutError(message), Cause.TIMEOUT, may_have_acted=True)


def _server_failed(message: str, status: int) -> Verdict:
    cause = Cause.CRASH if status in (500, 502) else Cause.OUTAGE
    return Verdict(ServerError(message, status=status), cause, may_have_acted=True)


def _busy(status: int, detail: str, retry_after: float | None) -> Verdict:
    error = ServerBusyError(
        f"The server is busy ({detail}). Try later, or lower concurrency.",
        status=status,
        retry_after=retry_after,
    )
    wait = retry_after or 0.0
    return Verdict(
        error,
        Cause.FATAL if wait > _LONGEST_RETRY_AFTER else Cause.OUTAGE,
        # A gateway can answer 503 after it has passed the request on.
        may_have_acted=status != 429,
        wait=min(wait, _LONGEST_RETRY_AFTER),
    )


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
