"""A POST as PHP hands it to REDCap."""

import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

MAX_INPUT_VARS = 1000
POST_MAX_SIZE = 8 * 2**20


@dataclass(frozen=True, repr=False)
class File:
    name: str
    content_type: str
    content: bytes
    doc_id: int = 0


@dataclass(repr=False)
class Form:
    """A request's fields, with the arrays apart from the single values, as PHP has them."""

    values: dict[str, str] = field(default_factory=dict)
    arrays: dict[str, list[str]] = field(default_factory=dict)
    files: dict[str, File] = field(default_factory=dict)

    def get(self, name: str, default: str = "") -> str:
        return self.values.get(name) or default

    def flag(self, name: str) -> bool:
        return self.get(name).lower() in ("true", "1")

    def names(self, name: str) -> list[str]:
        """An array, or a comma list."""
        listed = self.arrays.get(name) or self.get(name).split(",")
        return [item.strip() for item in listed if item.strip()]


async def read_form(request: Request) -> Form:
    """With stock PHP's limits, and its silence about them. Uploads are not limited."""
    body = await request.body()
    form, pairs = Form(), []
    kind = request.headers.get("content-type", "")
    if kind.startswith("multipart/form-data"):
        parser = MultiPartParser(
            request.headers, request.stream(), max_fields=len(body), max_part_size=len(body)
        )
        try:
            parts = await parser.parse()
        except MultiPartException:
            return form
        for name, value in parts.multi_items():
            if isinstance(value, UploadFile):
                content_type = value.content_type or "application/octet-stream"
                form.files[name] = File(value.filename or "", content_type, await value.read())
            else:
                pairs.append((name, value))
        await parts.close()
    elif kind.startswith("application/x-www-form-urlencoded"):
        pairs = parse_qsl(body.decode(errors="replace"), keep_blank_values=True)
    if len(body) - sum(len(file.content) for file in form.files.values()) > POST_MAX_SIZE:
        return Form()
    for name, text in pairs[:MAX_INPUT_VARS]:
        if array := re.fullmatch(r"([^\[]+)\[\d*\]", name):
            form.arrays.setdefault(array[1], []).append(text)
        else:
            form.values[name] = text
    return form
