"""Every error that the library raises is one of these, or a private subclass of one.

```text
RedcapError
├── InputError                 an argument or a file cannot be used
├── LimitError                 a reply or a file is past a stated limit
├── MissingExtraError          an optional dependency is not installed
├── StorageError               a local file could not be written
├── TransferError              no usable reply arrived
│   ├── UnreachableError       the request never left
│   ├── RequestTimeoutError
│   ├── RedirectError
│   └── BadReplyError          cut, malformed, or a web page
├── ApiError                   the server said no
│   ├── AuthenticationError
│   ├── PermissionDeniedError
│   ├── BannedError
│   ├── ServerError
│   │   └── ServerBusyError    429 or 503
│   ├── TooLargeError
│   └── OpenClinicaError
├── OutcomeUnknownError        a single write may or may not have happened
├── ImportIncompleteError
├── ExportIncompleteError
├── AttachmentsIncompleteError
├── DeleteIncompleteError
└── JobIncompleteError
```
"""

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from redcap_async.reports import AttachmentReport, ExportReport, ImportReport


class RedcapWarning(UserWarning):
    """The call went on, but there is something that you should know."""


class RedcapError(Exception):
    """Base of every error from a server, a transfer or an input file."""

    def __repr__(self) -> str:
        # A server's message can quote record values.
        return f"<{type(self).__name__}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Keyword-only arguments would otherwise stop an error crossing a process pool.
        return type(self).__new__, (type(self), *self.args), self.__dict__


class InputError(RedcapError, ValueError):
    """An argument or a file cannot be used."""


class InUseError(InputError):
    """Another run is at work on the same file, folder or database. It is private."""


class LimitError(RedcapError):
    """A reply or a file is past one of the stated limits."""


class MissingExtraError(RedcapError, ImportError):
    """An optional dependency is not installed."""


class StorageError(RedcapError, OSError):
    """A local file or a database could not be written."""


class TransferError(RedcapError):
    """No usable reply arrived."""


class UnreachableError(TransferError):
    """No connection was made, so the request never left."""


class RequestTimeoutError(TransferError):
    """The server, or a gateway in front of it, took too long."""


class RedirectError(TransferError):
    """The server points elsewhere. Following it would hand the token to that address."""

    def __init__(self, message: str, *, location: str) -> None:
        super().__init__(message)
        self.location = location


class BadReplyError(TransferError):
    """The reply was cut, malformed, incomplete, or a web page."""


class ApiError(RedcapError):
    """The server answered with an error, whatever the HTTP status."""

    def __init__(self, message: str, *, status: int) -> None:
        super().__init__(message)
        self.status = status


class AuthenticationError(ApiError):
    """The token or password was not accepted."""


class PermissionDeniedError(ApiError):
    """The user lacks a right that the call needs."""


class BannedError(ApiError):
    """The server has banned this IP address."""


class ServerError(ApiError):
    """The server, or its database, failed."""


class ServerBusyError(ServerError):
    """The server asks for less traffic."""

    def __init__(self, message: str, *, status: int, retry_after: float | None = None) -> None:
        super().__init__(message, status=status)
        self.retry_after = retry_after


class TooLargeError(ApiError):
    """The request or its reply is more than the server can handle."""


class OpenClinicaError(ApiError):
    """OpenClinica refused the call. `code` has no `errorCode.` prefix."""

    def __init__(
        self, message: str, *, status: int, code: str, params: Mapping[str, str | None]
    ) -> None:
        super().__init__(message, status=status)
        self.code = code
        self.params = dict(params)


class OutcomeUnknownError(RedcapError):
    """A write that must not be sent twice may or may not have happened."""


class ImportIncompleteError(RedcapError):
    """Not every record was saved. `report` says which were."""

    _skipping_helps = False
    """Whether skipping the rejected records would save others. The command advises by it."""

    def __init__(self, message: str, *, report: "ImportReport") -> None:
        super().__init__(message)
        self.report = report


class ExportIncompleteError(RedcapError):
    """Some records or projects could not be exported. `report` says which."""

    def __init__(self, message: str, *, report: "ExportReport") -> None:
        super().__init__(message)
        self.report = report


class AttachmentsIncompleteError(RedcapError):
    """Some files were not moved. `report` lists each, with its reason."""

    def __init__(self, message: str, *, report: "AttachmentReport") -> None:
        super().__init__(message)
        self.report = report


class DeleteIncompleteError(RedcapError):
    """A long list was deleted in parts, and one part failed."""

    def __init__(
        self,
        message: str,
        *,
        deleted: Sequence[str],
        unknown: Sequence[str],
        remaining: Sequence[str],
    ) -> None:
        super().__init__(message)
        self.deleted = list(deleted)
        self.unknown = list(unknown)
        self.remaining = list(remaining)


class JobIncompleteError(RedcapError):
    """An OpenClinica job outlasted the wait, or only some parts of it were submitted."""

    def __init__(self, message: str, *, job_id: str) -> None:
        super().__init__(message)
        self.job_id = job_id


E = TypeVar("E", bound=RedcapError)


def reworded(error: E, message: str, **attributes: object) -> E:
    """Make an error like this one, with another message. An error that exists is never changed."""
    twin = type(error).__new__(type(error), message)
    vars(twin).update(vars(error), **attributes)
    return twin


_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def warn(message: str) -> None:
    """Warn at the caller's own line, since Python shows a warning only once for each line."""
    if (held := _held_warnings.get()) is not None:
        held.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RedcapWarning, stacklevel=level)


@contextmanager
def warnings_held() -> Iterator[list[str]]:
    """Within this block, `warn` only adds its message to the list."""
    held: list[str] = []
    earlier = _held_warnings.set(held)
    try:
        yield held
    finally:
        _held_warnings.reset(earlier)


def some(items: Sequence[object], most: int = 10) -> str:
    """For a message: the first few, and how many more there are."""
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most:,} more" * (
        len(items) > most
    )


@contextmanager
def storage_errors(what: object) -> Iterator[None]:
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        failure = StorageError(
            f"{what} could not be written: {error.strerror or error}. "
            "Check that the folder exists, is writable and has room, and on Windows that the file "
            "is not open in another program."
        )
        failure.errno = error.errno
        raise failure from error
