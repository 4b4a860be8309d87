"""filterLogic: comparisons, joined by `and` and `or`."""

import operator
import re
from collections.abc import Callable
from typing import Any

from redcap_async.testing.redcap.state import Key, Project, Record
from redcap_async.testing.redcap.wire import not_modelled

Term = Callable[[Record, Key], Any]

_TOKEN = re.compile(r"""(?:\[[^\[\]]+\])+|'[^']*'|"[^"]*"|-?\d*\.?\d+|<>|[<>!=]=|\w+|\S""")
_NUMBER = re.compile(r"-?\d*\.?\d+")
_COMPARISONS = {
    "=": operator.eq,
    "==": operator.eq,
    "<>": operator.ne,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class _UnknownVariableError(Exception):
    pass


def compile_logic(logic: str, project: Project) -> Term:
    """As REDCap does, malformed logic lets every row pass, and an unknown variable none."""
    tokens = _TOKEN.findall(logic)
    if not tokens or tokens.count("(") != tokens.count(")") or {*"[]'\""} & set(tokens):
        return lambda record, key: True
    words = (t for t, after in zip(tokens, [*tokens[1:], ""], strict=True) if after != "(")
    if any(re.fullmatch(r"(?i)(?!(and|or|true|false)$)[a-z]\w*", word) for word in words):
        return lambda record, key: True
    parser = _Parser(tokens, project)
    try:
        term = parser.either()
    except _UnknownVariableError:
        return lambda record, key: False
    if parser.tokens:
        raise not_modelled("filterLogic beyond comparisons, 'and' and 'or'")
    return term


class _Parser:
    """Turns the tokens of filter logic into a function of a record and a row. It uses them up."""

    def __init__(self, tokens: list[str], project: Project) -> None:
        self.tokens = tokens
        self._project = project

    def either(self) -> Term:
        return self._joined("or", any, lambda: self._joined("and", all, self._comparison))

    def _joined(self, word: str, join: Callable[[Any], bool], part: Callable[[], Term]) -> Term:
        terms = [part()]
        while self._take(word):
            terms.append(part())
        return lambda record, key: join(term(record, key) for term in terms)

    def _comparison(self) -> Term:
        if self._take("("):
            term = self.either()
            self._take(")")
            return term
        left = self._operand()
        if not (compare := _COMPARISONS.get(self._next())):
            raise not_modelled("filterLogic beyond comparisons, 'and' and 'or'")
        right = self._operand()

        def test(record: Record, key: Key) -> bool:
            a, b = left(record, key), right(record, key)
            if _NUMBER.fullmatch(a) and _NUMBER.fullmatch(b):
                return bool(compare(float(a), float(b)))
            ordering = compare not in (operator.eq, operator.ne)
            return not (ordering and "" in (a, b)) and bool(compare(a, b))

        return test

    def _operand(self) -> Term:
        token = self._next()
        if token.startswith("["):
            return self._variable(token[1:-1].split("]["))
        if not token.startswith(("'", '"')) and not _NUMBER.fullmatch(token):
            raise not_modelled("functions or arithmetic in filterLogic")
        text = token[1:-1] if token[0] in "'\"" else token
        return lambda record, key: text

    def _variable(self, parts: list[str]) -> Term:
        project = self._project
        if parts == ["event-name"]:
            return lambda record, key: key.event
        event = parts.pop(0) if len(parts) == 2 else "event-name"
        name, _, code = parts[0].rstrip(")").partition("(")
        if (
            len(parts) > 1
            or name.isdigit()
            or "-" in name
            or "-" in event.replace("event-name", "")
        ):
            raise not_modelled("smart variables or instance numbers in filterLogic")
        column = next(
            (c for c in project.columns.values() if (c.field, c.code) == (name, code)), None
        )
        if not column or event not in ("event-name", *project.events):
            raise _UnknownVariableError
        default = "0" if column.kind in ("checkbox", "status") else ""

        def value(record: Record, key: Key) -> str:
            if column.name == project.id_field:
                return record.name
            if event not in ("event-name", key.event):
                key = project.key_for(event, column.form, 1)
            elif key.instrument and key.instrument != column.form:
                key = Key(key.event)
            return record.rows.get(key, {}).get(column.name, default)

        return value

    def _next(self) -> str:
        return self.tokens.pop(0) if self.tokens else ""

    def _take(self, word: str) -> bool:
        return bool(self.tokens) and self.tokens[0].lower() == word and bool(self._next())
