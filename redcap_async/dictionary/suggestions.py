"""Which known name a mistyped one was meant to be."""

import difflib
from collections import Counter
from collections.abc import Iterable
from itertools import chain

_SHORTLIST = 8


class Speller:
    """Comparing a name with thousands is slow, so only those that share its rarest parts count."""

    def __init__(self, known: Iterable[str]) -> None:
        self._known = list(known)
        self._having: dict[str, list[str]] = {}
        for name in self._known if len(self._known) > 8 * _SHORTLIST else ():
            for part in _parts(name):
                self._having.setdefault(part, []).append(name)

    def suggest(self, name: str) -> str:
        """A sentence that names the nearest known name, or nothing."""
        name, candidates = name.lower()[:200], self._known
        if self._having:
            lists = sorted(filter(None, map(self._having.get, _parts(name))), key=len)
            votes = Counter(chain.from_iterable(names[:300] for names in lists[:_SHORTLIST]))
            candidates = [known for known, _ in votes.most_common(_SHORTLIST)]
        nearest = difflib.get_close_matches(name, candidates, n=1)
        return f" Did you mean {nearest[0]!r}?" if nearest else ""


def suggest(name: str, known: Iterable[str]) -> str:
    return Speller(known).suggest(name)


def _parts(name: str) -> list[str]:
    padded = f" {name} "
    return [padded[start : start + 3] for start in range(len(name))]
