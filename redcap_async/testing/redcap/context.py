"""One request to one project, and the table of methods."""

import random
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from redcap_async.testing.redcap import wire
from redcap_async.testing.redcap.form import Form
from redcap_async.testing.redcap.state import Key, Project, Record
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer

_NO_RIGHT = {
    "api_export": "You do not have API Export privileges",
    "api_import": "You do not have API Import/Update privileges",
    "record_delete": "You do not have Delete Record privileges",
}


class OutOfMemoryError(Exception):
    """The reply would hold more cells than the sandbox was told that PHP can."""


@dataclass(repr=False)
class Context:
    """One request, with the project and the user that its token stands for."""

    project: Project
    username: str
    form: Form
    origin: str = ""
    max_cells: int | None = None
    drop_dice: random.Random | None = None

    @property
    def rights(self) -> dict[str, Any]:
        user = self.project.users[self.username]
        return user | self.project.roles.get(user["unique_role_name"], {})

    @property
    def format(self) -> str:
        return self.form.get("format", "xml")

    @property
    def return_format(self) -> str:
        return return_format(self.form)

    @property
    def delimiter(self) -> str:
        return self.form.get("csvDelimiter", ",").replace("tab", "\t")[0]

    def require(self, *rights: str) -> None:
        for right in rights:
            if not self.rights[right]:
                if right in _NO_RIGHT:
                    raise RefusedError(_NO_RIGHT[right], 403)
                raise RefusedError(f"Insufficient user privileges: You must have '{right}' rights.")

    def data(self) -> list[dict[str, Any]]:
        if not self.form.get("data"):
            raise RefusedError("The parameter 'data' is missing")
        return wire.read_table(self.form.get("data"), self.format, self.delimiter)

    def to_delete(self, name: str, existing: Container[str]) -> list[str]:
        """All or nothing. Deletes take only the array form."""
        names = list(dict.fromkeys(self.form.arrays.get(name, ())))
        if not names:
            raise RefusedError(f"No {name} were provided.")
        if unknown := [item for item in names if item not in existing]:
            raise RefusedError(
                f"One or more of the {name} provided cannot be deleted because they do not exist "
                f"in the project. The following {name} do not exist: {', '.join(unknown)}"
            )
        return names

    def table(
        self, rows: Sequence[Mapping[str, Any]], root: str = "items", columns: Sequence[str] = ()
    ) -> Answer:
        """`columns` are a CSV's header, also where there are no rows."""
        if columns and self.format == "csv":
            lines = ([str(row.get(name, "")) for name in columns] for row in rows)
            return wire.answer(wire.csv_text([columns, *lines]), "csv")
        return wire.answer(wire.table_text(rows, self.format, root), self.format)

    def text(self, value: object) -> Answer:
        return wire.answer(str(value), self.return_format)

    def changed_design(self, what: str, count: int) -> Answer:
        self.manage(what)
        return self.text(count)

    def manage(self, what: str, record: Record | None = None) -> None:
        self.log("manage", "Manage/Design ", f"{what} (API)", record)  # the space is REDCap's

    def spend(self, cells: int) -> int:
        if self.max_cells is not None and cells > self.max_cells:
            raise OutOfMemoryError
        return cells

    def log(self, kind: str, action: str, details: str = "", record: Record | None = None) -> None:
        if record and kind.startswith("record"):
            record.modified = self.project.clock.now()
        entry = {
            "kind": kind,
            "at": self.project.clock.now(),
            "username": self.username,
            "action": action,
            "details": details,
            "record": record.name if record else "",
            "dag": record.dag if record else "",
        }
        self.project.log.append(entry)

    def visible(self, record: Record) -> bool:
        return self.project.users[self.username]["data_access_group"] in ("", record.dag)

    def find(self, name: str) -> Record | None:
        record = self.project.records.get(name.lower())
        return record if record and self.visible(record) else None

    def record(self) -> Record:
        name = self.form.get("record")
        if not (record := self.find(name)):
            raise RefusedError(f'The record "{name}" does not exist')
        return record

    def key(self, form: str) -> Key:
        """The row that `event` and `repeat_instance` name, for this form."""
        event = self.project.event_or_only(self.form.get("event"))
        if not self.project.has_form(event, form):
            raise RefusedError(f"The instrument '{form}' is not designated for that event")
        return self.project.key_for(event, form, number(self.form.get("repeat_instance", "1")))

    def is_locked(self, record: Record, key: Key, form: str) -> bool:
        arm = self.project.events[key.event]["arm_num"]
        return arm in record.arm_locks or (key.event, form, key.instance or 1) in record.form_locks


def return_format(form: Form) -> str:
    return form.get("returnFormat", form.get("format", "xml"))


def number(text: object) -> int:
    try:
        return int(str(text))
    except ValueError:
        raise RefusedError(f"The value '{text}' must be a whole number") from None


Handler = Callable[[Context], Answer]
# By content and action, to the handler and the rights that it needs.
Methods = dict[tuple[str, str], tuple[Handler, str]]
