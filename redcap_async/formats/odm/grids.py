"""ODM items laid out as text: a grid for each form, and one for each repeating group."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from redcap_async.errors import warn
from redcap_async.formats.odm.items import OdmItem
from redcap_async.formats.odm.metadata import OdmMetadata

_KEYS = (
    "subject",
    "participant_id",
    "site",
    "event",
    "event_repeat",
    "event_start_date",
    "form",
    "form_repeat",
    "form_status",
    "group_repeat",
    "removed",
)
# A key's name, or a group and an item.
Column = str | tuple[str, str]
_Row = dict[Column, str | None]


@dataclass(repr=False)
class Grid:
    """The rows of one form or one repeating group, as text."""

    columns: dict[Column, None]
    rows: list[_Row] = field(default_factory=list)
    _latest: dict[object, _Row] = field(default_factory=dict)

    def add(self, key: object, keys: _Row, cells: _Row) -> bool:
        """Returns whether the cells contradict that row's, and so have begun another."""
        row = self._latest.get(key)
        clash = row is not None and any(row.get(c, value) != value for c, value in cells.items())
        if row is None or clash:
            row = self._latest[key] = {}
            self.rows.append(row)
        row |= {name: keys[name] for name in keys if keys[name] and name in self.columns} | cells
        self.columns |= dict.fromkeys(cells)
        return clash

    def names(self, metadata: OdmMetadata) -> dict[Column, str]:
        """An item's column has its name or, where that is shared, its OID."""
        oids = {c: c[1] for c in self.columns if not isinstance(c, str)}
        wished = {c: metadata.items[o].name if o in metadata.items else o for c, o in oids.items()}
        names: dict[Column, str] = {c: c for c in self.columns if isinstance(c, str)}
        taken, all_wished = set(names.values()), list(wished.values())
        for column, wish in wished.items():
            name = wish if wish and all_wished.count(wish) == 1 else column[1]
            name = column[1] if name in taken else name
            while name in taken:
                name = f"{column[0]}.{name}"
            taken.add(name)
            names[column] = name
        return names


def grids_of(items: Iterable[OdmItem], design: OdmMetadata, *, removed: bool) -> dict[str, Grid]:
    """`removed` keeps deleted rows, and adds a column that marks them."""
    runs = list(_runs(item for item in items if removed or not item.removed))
    repeating = {oid for oid, group in design.groups.items() if group.repeating}
    repeating |= _seen_to_repeat(runs, design)
    forms = {*design.forms, *(run[0].form for run in runs)}
    grids: dict[str, Grid] = {}

    def grid(oid: str, *, is_group: bool) -> Grid:
        name = f"{oid} (group)" if is_group and oid in forms else oid
        if name not in grids:
            left_out = ["group_repeat"] * (not is_group) + ["removed"] * (not removed)
            groups = [oid] if is_group else design.forms[oid].groups if oid in design.forms else []
            defined = [
                (group, item)
                for group in groups
                if group in design.groups and (is_group or group not in repeating)
                for item in design.groups[group].items
            ]
            grids[name] = Grid(dict.fromkeys([*(k for k in _KEYS if k not in left_out), *defined]))
        return grids[name]

    for form in design.forms.values():
        grid(form.oid, is_group=False)
        for group in form.groups:
            if group in repeating:
                grid(group, is_group=True)
    clashes: dict[str, None] = {}
    instances = _FormInstances(design)
    for number, run in enumerate(runs):
        first, cells = run[0], _cells(run)
        keys, visit = _keys(first), instances.of(first)
        if first.form and first.group not in repeating:
            if grid(first.form, is_group=False).add((visit, first.removed), keys, cells):
                clashes[first.form] = None
            continue
        if first.form and not first.removed:
            grid(first.form, is_group=False).add((visit, False), keys, {})
        row = first.group_repeat or number
        if grid(first.group, is_group=True).add((visit, row, first.removed), keys, cells):
            clashes[first.group] = None
    if clashes:
        warn(
            f"The document gives some items more than one value, in {', '.join(clashes)}. The "
            "later ones are in further rows with the same keys, in the document's order."
        )
    return grids


def _runs(items: Iterable[OdmItem]) -> Iterator[list[OdmItem]]:
    """The items of each ItemGroupData. One that comes again starts another run."""
    run: dict[str, OdmItem] = {}
    last = None
    for item in items:
        if last and (
            item.item in run
            or item.removed != last.removed
            or item._parents[-1] is not last._parents[-1]
            or item._parents[:-1] != last._parents[:-1]
        ):
            yield list(run.values())
            run = {}
        run[item.item] = last = item
    if run:
        yield list(run.values())


def _seen_to_repeat(runs: list[list[OdmItem]], design: OdmMetadata) -> set[str]:
    repeating, keyless = set(), set()
    for first, *_ in runs:
        place = id(first._parents[-2]), first.group
        again = place in keyless and first.group not in design.groups
        if again or first.group_repeat not in (None, "1"):
            repeating.add(first.group)
        elif first.group_repeat is None:
            keyless.add(place)
    return repeating


def _cells(run: list[OdmItem]) -> _Row:
    return {(item.group, item.item): item.value or None for item in run}


class _FormInstances:
    """Siblings with no repeat key are separate repeats, unless the design rules that out."""

    def __init__(self, design: OdmMetadata) -> None:
        self._once = {oid for oid, event in design.events.items() if not event.repeating}
        self._forms = design.forms
        self._siblings: dict[tuple[int, str], dict[int, int]] = {}

    def of(self, item: OdmItem) -> tuple[object, ...]:
        _, subject, event, form, _ = item._parents
        visit = item.event_repeat or (
            item.event_start_date,
            item.event in self._once or self._ordinal(subject, item.event, event),
        )
        is_one = item.form in self._forms or not item.form
        copy = item.form_repeat or is_one or self._ordinal(event, item.form, form)
        return item.study, item.subject, item.participant_id, item.event, visit, item.form, copy

    def _ordinal(self, parent: object, oid: str, element: object) -> int:
        seen = self._siblings.setdefault((id(parent), oid), {})
        return seen.setdefault(id(element), len(seen))


def _keys(item: OdmItem) -> _Row:
    site = item._parents[1].get("LocationOID", item.study)
    given = {"site": site, "removed": "01"[item.removed]}
    return {key: (given[key] if key in given else getattr(item, key)) or None for key in _KEYS}
