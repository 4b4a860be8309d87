"""The event and the form that a read names. A mistyped one must not pass for having no data."""

import difflib
import re

from redcap_async.errors import InputError, some, warn
from redcap_async.openclinica.design import Design
from redcap_async.openclinica.reading.fetcher import Piece
from redcap_async.openclinica.reading.filters import Filter

_ATTRIBUTES = {"event": "StudyEventOID", "form": "FormOID"}


class Names:
    """Owns the names that the design has not vouched for, until some reply shows them."""

    def __init__(self, wanted: Filter) -> None:
        self._wanted = wanted
        self._doubted: dict[str, str] = {}
        self._design: Design | None = None
        self._absent_form = ""
        """The form of which the doubted name may be a version, until some reply has that form."""

    def check(self, design: Design, *, per_participant: bool) -> None:
        """Refuse at once what no reply could show."""
        self._design = design
        _, event, form = self._wanted
        events, forms = design.metadata.events, design.metadata.forms
        if event != "*" and event not in events:
            self._doubted["event"] = event
        if form != "*" and form not in forms:
            self._doubted["form"] = form
        # The design does not list the OIDs of forms' versions, which the server takes here.
        may_be_version = per_participant and event in events
        stem = re.sub(r"_V?\d+\Z", "", form)
        if may_be_version and form not in forms and stem in forms:
            self._absent_form = stem
        if design.is_known and not may_be_version:
            self.settle()
        if event in events and form in forms and form not in (events[event].forms or forms):
            warn(f"The event {event} does not have the form {form}. Check the two.")

    async def look_at(self, piece: Piece) -> None:
        for kind, oid in list(self._doubted.items()):
            is_served = getattr(piece.asked, kind) == oid and await piece.has("FormData")
            if is_served or await piece.names(_ATTRIBUTES[kind], oid):
                del self._doubted[kind]
        if self._absent_form and await piece.names("FormOID", self._absent_form):
            self._absent_form = ""

    def settle(self) -> None:
        for kind, oid in self._doubted.items():
            if kind == "form" and self._absent_form:
                # No version of the form has data here, so the empty result is right for any.
                warn(
                    f"No data has the form {oid!r}, which is taken for a version of "
                    f"{self._absent_form}. The design does not list versions, so check the OID."
                )
                continue
            if self._design and self._design.is_known:
                metadata = self._design.metadata
                known = metadata.events if kind == "event" else metadata.forms
                hint = _nearest(oid, {one.oid: one.name for one in known.values()})
                raise InputError(f"The study has no {kind} with the OID {oid!r}.{hint}")
            warn(
                f"No data has the {kind} {oid!r}, and this user cannot read the design to see "
                "whether it exists. Check the OID."
            )


def _nearest(wrong: str, names: dict[str, str]) -> str:
    """Suggest one of the OIDs, also to someone who gave its name or used another case."""
    oids = {text.lower(): oid for oid, name in names.items() for text in (name, oid)}
    nearest = difflib.get_close_matches(wrong.lower(), oids, n=1, cutoff=0.5)
    return f" Did you mean {oids[nearest[0]]!r}?" if nearest else f" It has {some(list(names))}."
