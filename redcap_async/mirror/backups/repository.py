"""A folder that is kept in step with a project's File Repository, and its index.json.

    {"format_version": 1, "server": url, "project_id": id, "folders": [folder], "files": [file]}

A folder has `names`, which lead to it from the top, and the `group` and `role` to which it is
restricted, if any. A file has the `document` id, `folder` and `name` that REDCap has, and the
copy's `path`, `size` and `sha256`. Those three are null until it has arrived. `gone` is true once
the server no longer lists it.
"""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import gather
from redcap_async.errors import BadReplyError, reworded, storage_errors
from redcap_async.files.file_hashes import sha256_of, size_and_sha256
from redcap_async.files.locks import make_private
from redcap_async.files.writers.atomic import claim, drafting, move, safe_name
from redcap_async.files.writers.downloads import attachment, save_attachment
from redcap_async.mirror.attachments.transfers import for_each
from redcap_async.mirror.index_file import NAME, IndexFile
from redcap_async.transport.api import Api, Call, reading
from redcap_async.transport.tasks import in_thread

CONTENT = "fileRepository"
# The reply that gives a new folder's id.
NEW_FOLDER = r'(?s).*?"folder_id"\s*:\s*"?(\d{1,18})\D.*'
_DEEPEST = 100
Names = tuple[str, ...]


@dataclass(kw_only=True, repr=False)
class Folder:
    """One folder of a repository. The top of this module explains each field."""

    names: Names
    group: str = ""
    role: str = ""


@dataclass(kw_only=True, repr=False)
class Document:
    """One file of a repository. The top of this module explains each field."""

    document: str
    folder: Names
    name: str
    path: str | None = None
    size: int | None = None
    sha256: str | None = None
    gone: bool = False

    @property
    def call(self) -> Call:
        return attachment(CONTENT, doc_id=self.document)


class Tree(NamedTuple):
    """What the server lists. A folder comes before those inside it."""

    folders: list[Folder]
    documents: list[Document]
    ids: dict[Names, str | None]
    """Of each folder. The top has none."""


class RepositoryIndex(IndexFile):
    """What a repository's copy holds. Every path in it names a file that is there."""

    def __init__(self, folder: Path) -> None:
        self.folders: list[Folder] = []
        self.documents: list[Document] = []
        super().__init__(folder)

    def is_intact(self, document: Document) -> bool:
        """This blocks."""
        facts = document.size, document.sha256
        return bool(document.path) and size_and_sha256(self.inside(str(document.path))) == facts

    def is_whole(self) -> bool:
        return self.owner is not None and all(d.gone or self.is_intact(d) for d in self.documents)

    def _load(self, content: dict[str, Any]) -> None:
        self.folders = [
            Folder(**own | {"names": tuple(own["names"])}) for own in content["folders"]
        ]
        for own in content["files"]:
            self.documents.append(Document(**own | {"folder": tuple(own["folder"])}))
            if own["path"]:
                self.inside(own["path"])

    def _lists(self) -> dict[str, Any]:
        return {"folders": self.folders, "files": self.documents}


async def list_tree(api: Api) -> Tree:
    tree = Tree([], [], {(): None})
    level: list[Names] = [()]
    while level:
        if len(level[0]) > _DEEPEST:
            raise BadReplyError("The File Repository's folders seem to contain each other.")
        calls = (reading(CONTENT, action="list", folder_id=tree.ids[names]) for names in level)
        listings = await gather(*(partial(api.rows, call) for call in calls))
        parents, level = level, []
        for parent, rows in zip(parents, listings, strict=True):
            for row in rows:
                name = str(row["name"])
                if not row.get("folder_id"):
                    tree.documents.append(
                        Document(document=str(row["doc_id"]), folder=parent, name=name)
                    )
                    continue
                name = next(n for n in _numbered(name) if (*parent, n) not in tree.ids)
                level.append(place := (*parent, name))
                tree.ids[place] = str(row["folder_id"])
                group, role = (str(row.get(key) or "") for key in ("dag", "role"))
                tree.folders.append(Folder(names=place, group=group, role=role))
    return tree


async def download_repository(api: Api, index: RepositoryIndex, tree: Tree) -> None:
    """Fetch only the documents that are new or damaged. A document's content never changes."""
    paths = await in_thread(_arrange, index, tree)
    await index.save()

    async def download(document: Document) -> None:
        async with drafting(index.inside(paths[document.document])) as draft:
            _, size = await save_attachment(api, document.call, draft.file)
            sha256 = await draft.run(partial(sha256_of, draft.file))
        document.path, document.size, document.sha256 = paths[document.document], size, sha256
        await index.changed(len(index.documents))

    try:
        lacking = [document for document in tree.documents if not document.path]
        failures = await for_each(api, lacking, download, Meter(None))
    finally:
        await index.save()
    if failures:
        error = failures[0][1]
        raise reworded(
            error,
            f"{len(failures):,} files of the File Repository were not saved. The same call "
            f"finishes the rest. The first: {error}",
        )


def _arrange(index: RepositoryIndex, tree: Tree) -> dict[str, str]:
    """Move each intact copy to where the server has it now, and return each document's path.

    A copy of what is gone stays, and only steps aside if its path is needed. This blocks.
    """
    folders, paths = _paths_for(index, tree)
    copies = {d.document: d for d in index.documents if index.is_intact(d)}
    needed = set(map(_key, (*folders.values(), *paths.values())))
    with storage_errors(index.folder):
        # All step aside before any moves in, since two may have swapped names.
        for copy in copies.values():
            path = index.inside(str(copy.path))
            if copy.path != paths.get(copy.document) and _key(str(copy.path)) in needed:
                aside = move(path, claim(path.with_stem(f"{path.stem} (replaced)")))
                copy.path = aside.relative_to(index.folder).as_posix()
        for relative in filter(None, folders.values()):
            make_private(index.inside(relative))
        for document in tree.documents:
            if old := copies.pop(document.document, None):
                document.path, document.size, document.sha256 = (
                    paths[old.document],
                    old.size,
                    old.sha256,
                )
                move(index.inside(str(old.path)), index.inside(document.path))
    for copy in copies.values():
        copy.gone = True
    index.folders, index.documents = tree.folders, [*tree.documents, *copies.values()]
    return paths


def _paths_for(index: RepositoryIndex, tree: Tree) -> tuple[dict[Names, str], dict[str, str]]:
    """Return a safe path for each folder and each document. No two differ only in case."""
    taken = {NAME}

    def free(parent: str, name: str, *, for_file: bool) -> str:
        paths = (PurePosixPath(parent, own).as_posix() for own in _numbered(safe_name(_flat(name))))
        path = next(
            p for p in paths if _key(p) not in taken and not (for_file and index.inside(p).is_dir())
        )
        taken.add(_key(path))
        return path

    folders: dict[Names, str] = {(): ""}
    for folder in tree.folders:
        folders[folder.names] = free(folders[folder.names[:-1]], folder.names[-1], for_file=False)
    oldest_first = sorted(tree.documents, key=lambda d: (len(d.document), d.document))
    return folders, {
        d.document: free(folders[d.folder], d.name, for_file=True) for d in oldest_first
    }


def _numbered(name: str) -> Iterator[str]:
    yield name
    stem, dot, suffix = name.rpartition(".") if "." in name else (name, "", "")
    for number in count(2):
        yield f"{stem} ({number}){dot}{suffix}"


def _flat(name: str) -> str:
    return name.replace("/", "_").replace("\\", "_")


def _key(path: str) -> str:
    """Return it as macOS and Windows compare names."""
    return unicodedata.normalize("NFC", path).casefold()
