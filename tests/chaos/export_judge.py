"""Whether an export's rows are the project's, given every state that it was in meanwhile."""

from tests.chaos.world import EVENT, ID, INSTANCE, INSTRUMENT


def judge_rows(rows, states):
    keys = list(map(_key, rows))
    assert len(set(keys)) == len(keys), "the export differs: a row came twice"
    ever = {_cells(row) for state in states for row in state}
    assert ever.issuperset(map(_cells, rows)), "the export differs: a row was never so"
    lasting = set.intersection(*(set(map(_key, state)) for state in states))
    missing = {key[0] for key in lasting.difference(keys)}
    changed = {dict(cells)[ID] for state in states for cells in ever - set(map(_cells, state))}
    assert missing <= changed, "the export differs: a row is missing"
    assert not missing, "the export differs: a row of a changed record is missing"
    in_order = [key for key in map(_key, states[0]) if key in lasting]
    assert [key for key in keys if key in lasting] == in_order, "the export differs: in its order"


def judge_columns(rows, states, *, streamed):
    """Only a stream cannot go back to give its first rows a new column."""
    first, last = list(states[0][0]), list(states[-1][0])
    shapes = {tuple(row) for row in rows}
    assert streamed or len(shapes) <= 1, "the export differs: rows have different columns"
    for shape in shapes:
        known = [name for name in shape if name in first]
        assert known == first and set(shape) <= set(last), "the export differs: in its columns"


def judge_rename(rows, states, old, new, *, was_listed, warned, of_all_records):
    arrived = set(map(_key, rows))
    before = {key[1:] for key in map(_key, states[0]) if key[0] == old}
    lasting = before & {key[1:] for key in map(_key, states[-1]) if key[0] == new}
    whole = [name for name in (old, new) if all((name, *key) in arrived for key in lasting)]
    if of_all_records:
        assert whole, "the export differs: a renamed record is missing"
    if was_listed and all(key[0] != old for key in arrived):
        scope = "" if of_all_records else ", among named records"
        assert warned, f"the export differs: a rename gave no warning{scope}"


def with_names(rows, labels):
    """Rows with labels as headers, back under their columns' names."""
    names = {label: name for name, label in labels.items()}
    return [{names.get(key, key): value for key, value in row.items()} for row in rows]


def _key(row):
    return tuple(row.get(name, "") for name in (ID, EVENT, INSTRUMENT, INSTANCE))


def _cells(row):
    return frozenset(cell for cell in row.items() if cell[1])
