"""REDCap answers malformed logic with every record, so it is refused before it is sent."""

import re
import sys
from contextlib import suppress

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import redcap_async as ra
from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.logic import check_logic
from redcap_async.dictionary.logic_syntax import MOST_NESTED, MalformedError, references_in
from tests.support import CORPUS, field, needs_corpus, read_csv, tapped

DICTIONARY = Dictionary([field("id"), field("age"), field("box", "checkbox", choices="1, A")])


@pytest.mark.parametrize(
    "logic",
    [
        "[age] > 30 AND ([box(1)] = '1' or [age] <> \"\")",
        "[box(true)] && [age] != -1.5e3 || true",
        "[visit_arm_1][age][last-instance] >= [event-name]",
        "new_function([age], 'a, (b') = rand()",
        "([age])^(2) > .5",
        "# a comment's quote\n  // and another\n[age] = 1",
        r"[age] = 'it\'s'",
        "[age] = 'C:\\'",
        "(" * MOST_NESTED + "[age]" + ")" * MOST_NESTED,
    ],
)
def test_sound_logic_passes(logic):
    assert references_in(logic)
    check_logic(logic, DICTIONARY)


@pytest.mark.parametrize(
    ("logic", "place", "cure"),
    [
        ("age > 30", "character 1,", r"square brackets, as in \[age\]"),
        ("where id LIKE %A%", "character 1,", "It is not SQL"),
        ("[age] = male", "character 9,", "text in quotes"),
        ("[age] > 1\nand not [box(1)]", "line 2, character 5,", "with <>"),
        ("[age] > ", "character 7,", "Finish the condition"),
        ("[age] => 3", "character 8,", "Put a field"),
        ("[age] = 1 [age] = 2", "character 11,", "Add one"),
        ("[age] = 1, [age] = 2", "character 10,", "Join conditions"),
        ("[age] = \u201ca\u201d", "character 9,", "Type a plain"),
        ("([age] = 1", "character 1,", "Close this bracket"),
        ("[age]^2 > 1", "character 6,", "Write it as"),
        ("[box(1] = 1", "character 1,", "Write a field as"),
        ("[30] > 1", "character 1,", "Write a field as"),
        ("[age][id] = 1", "character 1,", "Add one"),
        ("'[age] > 30'", "character 1,", "outer quotes"),
        ("[Age] = 1", "character 1,", "Did you mean 'age'"),
        ("[box___1] = 1", "character 1,", r"\[box\(code\)\]"),
        ("[age:label] = 'a'", "character 1,", "Compare the code"),
        ("(" * 10**5, f"character {MOST_NESTED + 1},", "Simplify"),
    ],
    ids=lambda text: text[:20],
)
def test_malformed_logic_is_refused_with_the_place_and_the_cure(logic, place, cure):
    with pytest.raises(ra.InputError, match=f"at {place}.*{cure}"):
        check_logic(logic, DICTIONARY)


@pytest.mark.parametrize("method", ["export_records", "export_table", "export_project_xml"])
async def test_it_is_never_sent(sandbox, token, method):
    redcap, tap = tapped(sandbox, token)
    with pytest.raises(ra.InputError, match="bare word"):
        await getattr(redcap, method)(filter_logic="pulse > 30")
    assert not [form for form in tap.forms if "filterLogic" in form]


def expressions(path):
    for row in read_csv(path):
        yield row["branching_logic"]
        if row["field_type"] == "calc":
            yield row["select_choices_or_calculations"]
        tag = re.fullmatch(r"(?s)\s*@(CALC(?:TEXT|DATE)\s*\(.*\))\s*", row["field_annotation"])
        yield tag[1] if tag else ""


@needs_corpus
@pytest.mark.parametrize("name", ["bridge2ai", "hbn", "redcapdm"])
def test_real_logic_passes_and_javascript_does_not(name):
    found = set(filter(str.strip, expressions(CORPUS / "logic" / f"{name}.csv")))
    refused = set()
    for logic in found:
        try:
            references_in(logic)
        except MalformedError:
            refused.add(logic)
    assert len(found) > 200
    assert refused == {logic for logic in found if "$(" in logic}


PIECES = [*"[]()'\"\\,^=<-#/\n 1.ea", "[age]", " and ", "if(", "//", "[age]="]


def steps_for(logic):
    steps = 0

    def count(frame, event, argument):
        nonlocal steps
        steps += 1

    sys.setprofile(count)
    try:
        with suppress(ra.InputError):
            check_logic(logic, DICTIONARY)
    finally:
        sys.setprofile(None)
    return steps


@seed(1)
@settings(max_examples=150, deadline=None, database=None)
@given(*[st.lists(st.sampled_from(PIECES), max_size=6).map("".join)] * 3)
def test_any_text_gets_a_verdict_in_a_linear_number_of_steps(start, repeated, end):
    logic = start + repeated * 1000 + end
    assert steps_for(logic) < 2000 + 40 * len(logic)
