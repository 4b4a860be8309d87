"""What the indexes of attachments and of a File Repository share: the file, and its paths."""

from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import anyio
import orjson

from redcap_async.errors import InputError
from redcap_async.files.readers.opening import unreadable
from redcap_async.files.writers.atomic import drafting

NAME = "index.json"
# A run saves its index about so often, however many files it has. A kill costs one such part.
_SAVES = 20


class IndexFile:
    """Owns a folder's index.json, which it replaces whole or not at all.

    Making it reads the file, and blocks. No path in it leads outside the folder.
    """

    VERSION = 1

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.owner: tuple[str, str] | None = None
        self._writing = anyio.Lock()
        self._changes = 0
        if not (path := folder / NAME).exists():
            return
        try:
            content = orjson.loads(path.read_bytes())
            if is_ours := content["format_version"] <= self.VERSION:
                self.owner = content["server"], content["project_id"]
                self._load(content)
        except InputError:
            raise
        except OSError as error:
            raise unreadable(path, error) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path} is damaged or is not ours, and was left alone. Move it away."
            ) from None
        if not is_ours:
            raise InputError(f"{path} is from a newer redcap-async. Upgrade to use it.")

    def claim(self, server: str, project_id: object) -> None:
        if self.owner not in (None, owner := (server, str(project_id))):
            raise InputError(
                f"{self.folder} holds the files of another project. Move it away, or choose "
                "another "
                f"folder. If the server has moved, correct its address in the folder's {NAME}."
            )
        self.owner = owner

    def inside(self, relative: str) -> Path:
        """Refuses a path that leaves the folder, also through a link."""
        path = self.folder.joinpath(*(parts := PurePosixPath(relative).parts))
        is_plain = parts and not any(part in ("..", "/") or "\\" in part for part in parts)
        if not is_plain or not path.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"A path in {self.folder / NAME} leads outside its folder. Remove it.")
        return path

    async def changed(self, size: int) -> None:
        """Note one change among so many entries, and save if enough have come together."""
        self._changes += 1
        if self._changes * _SAVES >= size and not self._writing.locked():
            await self.save()

    async def save(self) -> None:
        with anyio.CancelScope(shield=True):
            async with self._writing:
                self._changes = 0
                server, project = self.owner or ("", "")
                head = {"format_version": self.VERSION, "server": server, "project_id": project}
                data = orjson.dumps(head | self._lists(), option=orjson.OPT_INDENT_2)
                async with drafting(self.folder / NAME) as draft:
                    await draft.run(partial(draft.file.write, data))

    def is_whole(self) -> bool:
        """Whether the folder has every file that the server listed, undamaged. This blocks."""
        raise NotImplementedError

    def _load(self, content: dict[str, Any]) -> None:
        raise NotImplementedError

    def _lists(self) -> dict[str, Any]:
        raise NotImplementedError
