"""Counting for the progress callback."""

from dataclasses import replace

from redcap_async.reports import Progress, ProgressCallback
from redcap_async.transport.api import Api


class Meter:
    def __init__(self, callback: ProgressCallback | None) -> None:
        self.done = 0
        self.total: int | None = None
        self._retries = 0
        self._callback = callback

    def watch(self, api: Api, *, bulk: bool = True) -> Api:
        """The same token, for requests whose retries count. Bulk ones give way to short calls."""
        return replace(api, bulk=bulk, on_retry=self.retried)

    def retried(self) -> None:
        self._retries += 1
        self.show()

    def show(self) -> None:
        if self._callback:
            self._callback(Progress(done=self.done, total=self.total, retries=self._retries))
