"""pytest fixtures, found through an entry point. The sandbox loads only when one is used."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from redcap_async.testing import Sandbox


@pytest.fixture
def redcap_sandbox() -> "Sandbox":
    """A fresh sandbox with no projects."""
    from redcap_async.testing import Sandbox

    return Sandbox()


@pytest.fixture
def redcap_url(redcap_sandbox: "Sandbox") -> Iterator[str]:
    """The URL of `redcap_sandbox`, served on loopback for the length of the test."""
    with redcap_sandbox.serve() as url:
        yield url
