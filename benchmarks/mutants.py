"""Makes small changes to the code that decides what is saved, resent or trusted, one at a time,
and lists those that no test notices. It needs Linux, and about half an hour.

mutmut is not used because it passes over properties, and spends most mutants on messages.
"""

import argparse
import ast
import copy
import gc
import json
import os
import random
import signal
import sys
import tempfile
import time
import types
from contextlib import suppress
from pathlib import Path

import coverage
import pytest

PACKAGE = Path(__file__).parents[1] / "redcap_async"
DECIDING = [
    *("imports/ledger.py", "imports/loop.py", "imports/report.py", "imports/sending/*.py"),
    *("imports/resuming/*.py", "imports/comparing/only_changed.py"),
    *("imports/comparing/read_back.py", "session/merging.py", "session/write_order.py"),
    *("exports/account.py", "exports/csv_trust.py", "exports/fetcher.py", "exports/recovery.py"),
    *("exports/single.py", "exports/small_reads.py"),
    *("transport/channel.py", "transport/retry.py", "transport/verdict.py"),
]
TESTS = [f"tests/{name}" for name in ("imports", "exports", "session", "transport", "bulk")]
# A mutant's tests run quickest first. If they pass for this long, it counts as not caught.
SECONDS_A_MUTANT = 30
SWAPS = {
    ast.Lt: ast.LtE,
    ast.LtE: ast.Lt,
    ast.Gt: ast.GtE,
    ast.GtE: ast.Gt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.Is: ast.IsNot,
    ast.IsNot: ast.Is,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
    ast.And: ast.Or,
    ast.Or: ast.And,
}


def changed(node):
    """Return the node with one small fault, or None if there is none for its kind."""
    twin = copy.deepcopy(node) if isinstance(node, ast.Compare | ast.BoolOp | ast.If) else None
    match node:
        case ast.Compare(ops=[operator]):
            twin.ops = [SWAPS[type(operator)]()]
        case ast.BoolOp(op=operator):
            twin.op = SWAPS[type(operator)]()
        case ast.If():
            twin.test = ast.Constant(False)
        case ast.UnaryOp(op=ast.Not()):
            return node.operand
        case ast.Constant(value=bool(value)):
            return ast.Constant(not value)
        case ast.AugAssign():
            return ast.Assign([node.target], node.value)
        case ast.Expr(value=ast.Call() | ast.Await()):
            return ast.Pass()
        case _:
            return None
    return twin


def functions_in(tree):
    for node in tree.body:
        for inner in node.body if isinstance(node, ast.ClassDef) else [node]:
            if isinstance(inner, ast.FunctionDef | ast.AsyncFunctionDef):
                yield inner


class Mutant:
    """One change to one function. `apply` makes it in this process, and touches no file."""

    def __init__(self, path, tree, function, node):
        self.path, self._tree, self._function, self._node = path, tree, function, node
        self.line = node.lineno

    def __str__(self):
        nodes = self._node, ast.copy_location(changed(self._node), self._node)
        old, new = (ast.unparse(node).partition("\n")[0][:90] for node in nodes)
        return f"{self.path.relative_to(PACKAGE)}:{self.line}: {old}  ->  {new}"

    def apply(self):
        target = self._node

        class Swap(ast.NodeTransformer):
            def visit(self, node):
                if node is target:
                    return ast.copy_location(changed(node), node)
                return self.generic_visit(node)

        tree = ast.fix_missing_locations(Swap().visit(self._tree))
        first_line = min(node.lineno for node in [self._function, *self._function.decorator_list])
        wanted = str(self.path), self._function.name, first_line
        (code,) = (c for c in codes_in(compile(tree, self.path, "exec")) if home_of(c) == wanted)
        for thing in gc.get_objects():
            if type(thing) is types.FunctionType and home_of(thing.__code__) == wanted:
                thing.__code__ = code


def home_of(code):
    return code.co_filename, code.co_name, code.co_firstlineno


def codes_in(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_in(constant)


def all_mutants(paths):
    for path in paths:
        tree = ast.parse(path.read_text())
        for function in functions_in(tree):
            for node in (inner for statement in function.body for inner in ast.walk(statement)):
                if changed(node):
                    yield Mutant(path, tree, function, node)


def in_a_fork(work):
    """Return whether `work` returned true there."""
    if not (child := os.fork()):
        os.setpgid(0, 0)
        try:
            os._exit(not work())
        finally:
            os._exit(1)
    status = os.waitpid(child, 0)[1]
    with suppress(ProcessLookupError):
        os.killpg(child, signal.SIGKILL)  # A test that hung may have left a server running.
    return status == 0


class Run:
    """A pytest plugin that takes over once the tests are collected."""

    def __init__(self, paths, mutants, map_file):
        self._paths, self._mutants, self._map_file = paths, mutants, map_file
        self._has_failed = False
        self.survivors = []

    def pytest_runtest_logreport(self, report):
        self._has_failed |= report.failed

    def pytest_runtestloop(self, session):
        if not self._map_file.exists():
            assert in_a_fork(lambda: self._map(session.items)), "the tests fail with no mutant"
        seconds, reached = json.loads(self._map_file.read_text())
        for mutant in self._mutants:
            known = set(reached.get(f"{mutant.path}:{mutant.line}", ()))
            # A test that the map does not know is new, and is the likeliest to catch it.
            items = [i for i in session.items if i.nodeid in known or i.nodeid not in seconds]
            items.sort(key=lambda item: seconds.get(item.nodeid, 0))
            if in_a_fork(lambda m=mutant, i=items: self._survives(m, i, seconds)):
                self.survivors.append(mutant)
                print(mutant, flush=True)
        return True

    def _map(self, items):
        """Note how long each test takes, and which tests reach each line."""
        watch = coverage.Coverage(data_file=None, include=list(map(str, self._paths)))
        seconds, reached = {}, {}
        watch.start()
        for item in items:
            watch.switch_context(item.nodeid)
            began = time.monotonic()
            item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
            seconds[item.nodeid] = time.monotonic() - began
        watch.stop()
        for path in self._paths:
            for line, tests in watch.get_data().contexts_by_lineno(str(path)).items():
                reached[f"{path}:{line}"] = tests
        if not self._has_failed:
            self._map_file.write_text(json.dumps([seconds, reached]))
        return not self._has_failed

    def _survives(self, mutant, items, seconds):
        try:
            mutant.apply()
        except Exception:
            return True  # A mutant that could not be made must never count as caught.
        end = time.monotonic() + SECONDS_A_MUTANT
        for item in items:
            signal.alarm(8 + int(5 * seconds.get(item.nodeid, 2)))  # A hang is a catch.
            item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
            if self._has_failed or time.monotonic() > end:
                break
        return not self._has_failed


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.mutants", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--map", type=Path, help="keep which tests reach each line in this file")
    parser.add_argument("--only", type=Path, help="try just those that an earlier run printed here")
    arguments = parser.parse_args()
    paths = sorted(path for pattern in DECIDING for path in PACKAGE.glob(pattern))
    possible = list(all_mutants(paths))
    mutants = random.Random(arguments.seed).sample(possible, arguments.count)
    if arguments.only:
        mutants = [m for m in mutants if str(m) in arguments.only.read_text().splitlines()]
    with tempfile.TemporaryDirectory() as folder:
        run = Run(paths, mutants, arguments.map or Path(folder, "map.json"))
        options = ["-p", "no:terminal", "-o", "addopts=--import-mode=importlib", "-s"]
        if status := pytest.main([*options, f"--basetemp={folder}/tests", *TESTS], [run]):
            return status
    caught = len(mutants) - len(run.survivors)
    print(f"{caught} of {len(mutants)} mutants were caught, drawn from {len(possible)}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
