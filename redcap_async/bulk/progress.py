"""Counting for the progress callback."""

from dataclasses import replace
from typing import TypeVar

from redcap_async.reports import Progress, ProgressCallback
from redcap_async.transport.api import Api

AnyApi = TypeVar("AnyApi", bound=Api)


class Meter:
    """Owns the counts of one job, and shows them to the user's callback when asked to."""

    def __init__(self, callback: ProgressCallback | None) -> None:
        self.done = 0
        self.total: int | None = None
        self._retries = 0
        self._waiting = 0.0
        self._callback = callback

    def watch(self, api: AnyApi, *, bulk: bool = True) -> AnyApi:
        """Return a copy whose resends and waits are shown. Bulk work gives way to small calls."""
        return replace(api, bulk=bulk, on_resend=self.retried, on_hold=self._held)

    def retried(self) -> None:
        self._retries += 1
        self.show()

    def show(self) -> None:
        if self._callback:
            self._callback(
                Progress(
                    done=self.done, total=self.total, retries=self._retries, waiting=self._waiting
                )
            )

    def _held(self, seconds: float) -> None:
        if seconds != self._waiting:
            self._waiting = seconds
            self.show()
