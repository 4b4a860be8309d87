"""As much of a project's structure as the token may read."""

from dataclasses import dataclass, field

from redcap_async.dictionary.fields import Dictionary
from redcap_async.formats.odm.rows import Repeating


@dataclass(frozen=True, kw_only=True)
class Design:
    """What a token could read of a project's structure. A part that is None is not checked."""

    dictionary: Dictionary | None = None
    project_id: str | None = None
    title: str = ""
    auto_numbering: bool | None = None
    unique_field: str = ""
    """The secondary unique field, if the project has one."""
    longitudinal: bool | None = None
    event_forms: dict[str, set[str]] | None = None
    """It lacks the events that have no instruments, until `with_empty_events` adds them."""
    repeating: Repeating | None = None
    labels: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    """For the event, instrument and DAG columns: each label, with the name that it stands for."""

    def checks_like(self, other: "Design") -> bool:
        """Whether every row would fare the same under both."""
        one, two = (
            (
                d.event_forms,
                d.repeating,
                d.dictionary and (d.dictionary.columns, d.dictionary.missing_codes),
            )
            for d in (self, other)
        )
        return one == two
