"""How big a batch may be, learnt from those that failed and those that passed."""

_PATIENCE = 16


class SizeLimit:
    """Owns the largest size that a batch may have, in any one unit such as records or bytes.

    It halves at a failure, and grows back after a run of successes, but never past its ceiling.
    """

    def __init__(self, ceiling: int) -> None:
        self.most = ceiling
        self._ceiling = ceiling
        self._passes = 0
        self._patience = _PATIENCE

    def failed(self, size: int, *, for_good: bool = False) -> None:
        """With `for_good`, finding the limit again would cost too much."""
        if self._passes >= self._patience and self.most < self._ceiling:
            self._patience *= 2  # it grew too soon
        self.most, self._passes = min(self.most, (size + 1) // 2), 0
        if for_good:
            self.cap(self.most)

    def cap(self, ceiling: int) -> None:
        """Never allow more than this again."""
        self._ceiling = min(self._ceiling, ceiling)
        self.most = min(self.most, ceiling)

    def passed(self, size: int) -> None:
        self._passes += self.most < self._ceiling
        if self._passes >= self._patience:
            self.most = min(self._ceiling, max(self.most, 2 * size))

    def explained(self) -> None:
        """One record alone is too big, so the failures said nothing about the others."""
        self.most, self._passes = self._ceiling, 0
