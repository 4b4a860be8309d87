"""What is public, what imports what, and what works without the extras."""

import ast
import graphlib
import inspect
import shlex
import subprocess
import sys
import tomllib

import pytest
import typer
from packaging.requirements import Requirement
from typing_extensions import is_typeddict

import redcap_async
import redcap_async.testing
from redcap_async.cli.app import app
from redcap_async.extras import needs_extra
from tests.support import ROOT

MODULES = [redcap_async, redcap_async.types, redcap_async.openclinica, redcap_async.testing]
LAYERS = [
    *("cli", "pytest_plugin", "testing", "__init__", "projects", "client", "endpoints"),
    *("openclinica", "mirror", "imports", "exports", "session", "bulk", "files"),
    *("session_options", "transport"),
    *("arguments", "triggers", "values", "dictionary", "formats"),
    *("types", "extras", "errors", "reports"),
]
EXPLAINED = ["mirror", "imports", "exports", "session", "bulk", "transport", "values"]
EXPLAINED += ["dictionary", "formats"]
SANDBOX_MAY_USE = (
    "testing",
    "client",
    "openclinica",
    "errors",
    "extras",
    "types",
    "session_options",
)
EXTRAS = ["typer", "rich", "pyarrow", "python_calamine", "xlsxwriter", "starlette", "uvicorn"]
EXTRAS += ["openpyxl", "xlrd", "redis", "opentelemetry", "sqlalchemy"]


def signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    prefix = " async " if inspect.iscoroutinefunction(function) else ""
    return prefix + str(inspect.Signature(parameters))


def public_members(kind):
    own = (name for name in dir(kind) if name[0] != "_" and not hasattr(OSError, name))
    return {name: getattr(kind, name) for name in own}


def methods(session):
    return public_members(session).keys() - {"aclose", "from_env", "with_token"}


def describe(name, thing):
    if not inspect.isclass(thing):
        yield name + signature(thing)
    elif is_typeddict(thing):
        yield f"{name} {{{', '.join(thing.__annotations__)}}}"
    elif issubclass(thing, BaseException):
        yield f"{name} is a {', '.join(base.__name__ for base in thing.__bases__)}"
    else:
        yield name + signature(thing)
        fields = getattr(thing, "__dataclass_fields__", ())
        for member, value in public_members(thing).items():
            if member not in fields:
                yield f"{name}.{member}" + (signature(value) if callable(value) else "")


def public_api():
    for module in MODULES:
        for name in module.__all__:
            if module is redcap_async or name not in redcap_async.__all__:
                prefix = module.__name__.removeprefix("redcap_async").lstrip(".")
                yield from describe(f"{prefix}.{name}".lstrip("."), getattr(module, name))
    yield from commands_of("redcap-async", typer.main.get_command(app))


def commands_of(path, command):
    if command.params:
        yield f"{path} " + " ".join(parameter.opts[0] for parameter in command.params)
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands_of(f"{path} {name}", inner)


def test_public_names_and_signatures_are_pinned():
    assert list(public_api()) == (ROOT / "tests" / "public_api.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("session", [redcap_async.AsyncRedcap, redcap_async.AsyncOpenClinica])
def test_every_method_is_documented_and_returns_a_real_type(session):
    for name, method in public_members(session).items():
        assert method.__doc__, name
        assert "Any" not in str(inspect.signature(method).return_annotation), name


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    package = ROOT / "redcap_async"
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for module in imports_of(path):
            top, _, rest = module.partition(".")
            target = rest.partition(".")[0] or "__init__"
            if top == "redcap_async":
                assert LAYERS.index(target) >= LAYERS.index(layer), f"{path.name} imports {module}"
                if layer == "testing":
                    assert target in SANDBOX_MAY_USE, path
            if layer in ("values", "dictionary", "formats"):
                assert top not in ("anyio", "httpx", "os", "pathlib", "tempfile"), path


def test_no_files_import_each_other_in_a_circle():
    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports_of(path))
        for path in (ROOT / "redcap_async").rglob("*.py")
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


@pytest.mark.parametrize("layer", EXPLAINED)
def test_every_class_says_what_it_is_for(layer):
    for path in (ROOT / "redcap_async" / layer).rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            assert not isinstance(node, ast.ClassDef) or ast.get_docstring(node), node.name


CORE_ONLY = """
import asyncio, sys
sys.modules.update(dict.fromkeys({extras}))  # as if they were not installed
import redcap_async as ra

async def main(url, token):
    async with ra.AsyncRedcap(url, token) as redcap:
        await redcap.download_records("a.csv")
        print((await redcap.import_records("a.csv")).count)
        synced = ra.export_projects({{"a": redcap}}, "out", format="sqlite")
        for call in (redcap.export_table(), redcap.download_records("a.xlsx"), synced):
            try:
                await call
            except ra.MissingExtraError as error:
                print(error)

asyncio.run(main(*sys.argv[1:]))
try:
    import redcap_async.testing
except ImportError as error:
    print(error)
from redcap_async.cli import main
main()
"""


def test_the_core_works_alone_and_a_missing_extra_names_its_command(
    redcap_sandbox, redcap_url, tmp_path
):
    command = [
        sys.executable,
        "-c",
        CORE_ONLY.format(extras=EXTRAS),
        redcap_url,
        redcap_sandbox.add_project(),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    count, *errors = (done.stdout + done.stderr).splitlines()
    assert count == "2"
    for error, extra in zip(errors, ("tables", "tables", "sql", "sandbox", "cli"), strict=True):
        assert advised(error) == declared(extra)


def advised(message):
    return set(map(Requirement, shlex.split(message.partition("with: pip install ")[2])))


def declared(extra):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    own = set(map(Requirement, project["optional-dependencies"][extra]))
    ours = {one for one in own if one.name == project["name"]}
    return (own - ours).union(*(declared(inner) for one in ours for inner in one.extras))


def missing(extra):
    with pytest.raises(redcap_async.MissingExtraError) as raised, needs_extra(extra):
        raise ModuleNotFoundError(name="something")
    return str(raised.value)


@pytest.mark.parametrize("extra", ["pandas", "postgres", "redis", "sql"])
def test_install_advice_never_asks_an_index_for_this_project(extra):
    assert advised(missing(extra)) == declared(extra)


def test_install_advice_for_a_copy_that_was_never_installed(monkeypatch):
    monkeypatch.setattr(sys, "path", [])
    assert missing("sql").endswith(
        'In a clone of redcap-async, install it with: pip install ".[sql]"'
    )


def test_importing_the_package_loads_no_extra():
    # httpx itself loads rich and click, for its own command, where it finds them.
    code = "import sys, httpx; before = set(sys.modules); import redcap_async; "
    code += "print(*(set(sys.modules) - before))"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "redcap_async.client" in loaded
    assert not {name.partition(".")[0] for name in loaded} & {*EXTRAS, "pandas", "numpy"}
