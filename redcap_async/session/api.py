"""A token's `Api`, together with what it shares with the session's other calls."""

from dataclasses import dataclass, field
from typing import TypeVar

from redcap_async.session.design_memory import DesignMemory, Recall
from redcap_async.session.merging import Lines
from redcap_async.session.write_order import WriteOrder
from redcap_async.transport.api import Api, Call
from redcap_async.transport.channel import Read

T = TypeVar("T")

# Writes of these kinds leave the design as it is. A module's call has no `content`.
_NOT_DESIGN = ("record", "file", "fileRepository", None)


@dataclass(repr=False)
class TokenFacts:
    """What calls have found out about one token. None means that none has yet."""

    project: str | None = None
    """The same for all tokens of one project."""
    sees_ids: bool | None = None
    """Whether its exports have the records' own ids, neither hashed nor withheld."""


@dataclass(frozen=True, repr=False)
class SessionApi(Api):
    """An `Api` with a memory. Every copy of it, for a sibling or a job, shares the same one."""

    designs: DesignMemory = field(default_factory=DesignMemory)
    lines: Lines = field(default_factory=Lines)
    write_order: WriteOrder = field(default_factory=WriteOrder)
    _facts: dict[str | None, TokenFacts] = field(default_factory=dict)

    @property
    def facts(self) -> TokenFacts:
        return self._facts.setdefault(self.token, TokenFacts())

    def recall(self, *, may_remember: bool = False) -> Recall:
        """Begin one call's reading of the design."""
        return Recall(self.designs, self, may_remember=may_remember)

    async def send(self, call: Call, read: Read[T]) -> T:
        try:
            return await super().send(call, read)
        finally:
            if call.writes and call.params.get("content") not in _NOT_DESIGN:
                self.designs.forget_all()  # Several tokens may be one project's.
