"""The grammar of REDCap's logic. One pass and no recursion; nothing is evaluated."""

import re
from collections.abc import Iterator

MOST_NESTED = 256

_REST = r"""
    |(?P<reference>(?:\[[^\[\]]*\])+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<operator>(?i:and|or)\b|&&|\|\||<>|[<>!=]=|[-+*/^=<>])
    |(?P<truth>(?i:true|false)\b)
    |(?P<call>(?!(?i:not)\b)[A-Za-z_]\w*+\s*+\()
    |(?P<word>\w+)
    |(?P<mark>.)
"""
_SPACE = r"(?P<space>^[ \t]*+(?://|\#)[^\n]*|[^\S\n]+|\n)"
# Whether a backslash escapes a quote depends on where logic is used, so either reading will do.
_LEXERS = [
    re.compile(f"{_SPACE}|(?P<text>{text}){_REST}", re.VERBOSE | re.MULTILINE | re.DOTALL)
    for text in (r"""'[^']*'|"[^"]*" """, r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+" """)
]
_UNBALANCED = "unbalanced brackets"
_MARKS = {
    **dict.fromkeys("'\"", ("a quote that is never closed", "Close it.")),
    **dict.fromkeys("[]", (_UNBALANCED, "Write each field as [name].")),
    **dict.fromkeys("\u2018\u2019\u201c\u201d", ("a curly quote", "Type a plain ' or \".")),
    **dict.fromkeys("&|", ("half an operator", "Write and, or or.")),
    "!": ("a negation, which REDCap's logic lacks", "Turn the comparison round, with <>."),
    "%": ("a % sign", "For a part of a text, use contains([name], 'text')."),
    "#": ("a comment in the middle of a line", "Put it on a line of its own."),
}
_POWER = "a power without brackets", "Write it as ([base])^(2)."


class MalformedError(Exception):
    """Says where logic is wrong, what is wrong there, and the cure."""

    def __init__(self, position: int, what: str, cure: str) -> None:
        self.position, self.what, self.cure = position, what, cure


def references_in(logic: str) -> list[tuple[int, str]]:
    """Each [reference] with its position. Raises MalformedError."""
    logic = logic.replace("\r", "\n")
    try:
        return list(_parse(logic, _LEXERS[0]))
    except MalformedError:
        if "\\" not in logic:
            raise
    return list(_parse(logic, _LEXERS[1]))


def _parse(logic: str, lexer: re.Pattern[str]) -> Iterator[tuple[int, str]]:
    opened: list[tuple[int, bool]] = []  # where each bracket is, and whether it is a function's
    wants_value, previous, at = True, "", 0
    for token in lexer.finditer(logic):
        if (kind := token.lastgroup) == "space":
            continue
        text, at = token[0], token.start()
        opens = kind == "call" or text == "("
        if kind == "word":
            raise MalformedError(at, "a bare word", _cure_for(text))
        if kind == "mark" and text not in "(),":
            raise MalformedError(at, *_MARKS.get(text, ("a stray character", "Remove it.")))
        if (previous == "^" and not opens) or (text == "^" and previous != ")"):
            raise MalformedError(at, *_POWER)
        if text == ")" and not opened:
            raise MalformedError(at, _UNBALANCED, "Remove this bracket, or open it.")
        if kind == "operator" or text in (")", ","):
            is_empty_call = text == ")" and previous != "(" and previous.endswith("(")
            if wants_value and text not in ("+", "-") and not is_empty_call:
                raise MalformedError(at, "no value", "Put a field, a number or a quoted text here.")
            if text == "," and not (opened and opened[-1][1]):
                raise MalformedError(
                    at, "a comma outside a function", "Join conditions with and or or."
                )
            if text == ")":
                opened.pop()
            wants_value = text != ")"
        elif not wants_value:
            raise MalformedError(at, "no operator between two values", "Add one, such as = or and.")
        elif opens:
            opened.append((at, kind == "call"))
            if len(opened) > MOST_NESTED:
                raise MalformedError(at, f"brackets over {MOST_NESTED} deep", "Simplify it.")
        else:
            wants_value = False
            if kind == "reference":
                yield at, text
        previous = text
    if opened:
        raise MalformedError(opened[-1][0], _UNBALANCED, "Close this bracket.")
    if wants_value:
        raise MalformedError(at, "an end where a value belongs", "Finish the condition.")


def _cure_for(word: str) -> str:
    if word.lower() == "not":
        return _MARKS["!"][1]
    if word.lower() in ("where", "like", "in", "is", "between", "select"):
        return "It is not SQL. Write conditions like [age] > 30 or contains([name], 'A')."
    return "Put a field's name in square brackets, as in [age] > 30, and a text in quotes."
