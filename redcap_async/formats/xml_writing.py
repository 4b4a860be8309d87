"""Text and tags for XML, with every value kept exact."""

import re
from collections.abc import Mapping

from redcap_async.errors import InputError

ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
BREAKS = str.maketrans({"\n": "&#10;", "\r": "&#13;", "\t": "&#9;"})
_ESCAPES = BREAKS | str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"})


def escape(text: str) -> str:
    """Safe as element text or inside double quotes, with line breaks kept."""
    if bad := ILLEGAL.search(text):
        raise InputError(
            f"A value holds U+{ord(bad[0]):04X}, a character that XML cannot carry. "
            "Remove it, or use another format if there is one."
        )
    return text.translate(_ESCAPES)


def tag(name: str, attributes: Mapping[str, str | None], *, empty: bool = False) -> str:
    """An opening tag, without the attributes that are None."""
    pairs = "".join(f' {key}="{escape(v)}"' for key, v in attributes.items() if v is not None)
    return f"<{name}{pairs}{'/' if empty else ''}>"
