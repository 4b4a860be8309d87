"""Gives every row of an export the same columns."""

from collections.abc import Callable, Iterable, Sequence

from redcap_async.errors import warn
from redcap_async.files.pages import Page
from redcap_async.formats.key_columns import DAG, ROW_KEYS, SURVEY_ID


class Columns:
    """Owns the list of all the columns that pages have brought so far.

    Pages can differ, since REDCap leaves the repeat columns out of a batch that has no repeats.
    The list is replaced when it grows, and never changed.
    """

    def __init__(
        self,
        leading: Sequence[str],
        is_surplus: Callable[[str], bool] = lambda name: False,
        known: Sequence[str] = (),
    ) -> None:
        """`leading` are the id and the keys, which are there whether the first page has them or
        not. A surplus column is dropped."""
        self.names = list(known)
        self._leading = list(leading)
        self._is_surplus = is_surplus
        self._warned: set[str] = set()

    def align(self, page: Page) -> Page:
        """Return the page with exactly the columns in `names`, to which it may add."""
        given = page.shapes()
        if given == [self.names]:
            return page
        is_first = not self.names
        shapes = [[name for name in shape if not self._is_surplus(name)] for shape in given]
        for shape in shapes:
            self._include(shape)
        if is_first and self._leading[0] in self.names:
            self._include(self._leading)
        for shape in shapes:
            self._check(shape)
        return page if given == [self.names] else page.with_columns(self.names)

    def _include(self, shape: Iterable[str]) -> None:
        """Each new column goes after the one that it followed."""
        names, present = list(self.names), set(self.names)
        previous = None
        for name in shape:
            if name not in present:
                at_end = previous is None or previous == names[-1]
                names.insert(len(names) if at_end else names.index(str(previous)) + 1, name)
            previous = name
        self.names = names

    def _check(self, shape: Sequence[str]) -> None:
        absent = set(self.names) - {*shape, *ROW_KEYS, DAG, SURVEY_ID} - self._warned
        if absent:
            self._warned |= absent
            warn(
                f"Some batches came without {', '.join(sorted(absent))}, and are blank there. "
                "The project's fields or the user's rights may have changed during the export."
            )
