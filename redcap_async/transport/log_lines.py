"""The library's logger, and how a failure is named in it."""

import logging

from redcap_async.transport.verdict import Cause, Verdict

logger = logging.getLogger("redcap_async")
logger.addHandler(logging.NullHandler())


def error_name(error: BaseException) -> str:
    """Name an error without its message, which could quote record values."""
    status = getattr(error, "status", None)
    return type(error).__name__ + (f", HTTP {status}" if status else "")


def log_resend(action: str, verdict: Verdict, wait: float) -> None:
    """`action` says what is done about the failure, such as "Retrying version"."""
    why = "a short reply" if verdict.cause is Cause.SHORT else error_name(verdict.error)
    logger.warning("%s in %.1f s after %s", action, wait, why)
