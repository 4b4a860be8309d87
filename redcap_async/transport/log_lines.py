"""The library's logger, and how an error is named in it."""

import logging

logger = logging.getLogger("redcap_async")
logger.addHandler(logging.NullHandler())


def cause_of(error: BaseException) -> str:
    """For logs: a message could quote record values."""
    status = getattr(error, "status", None)
    return type(error).__name__ + (f", HTTP {status}" if status else "")
