import pytest

from tests.openclinica.support import new_sandbox
from tests.support import NO_WAIT


@pytest.fixture
def server():
    return new_sandbox()


@pytest.fixture
async def clinic(server):
    """A session. Participants 1 and 2 are at NORTH, 3 and 4 at SOUTH, and 5 at study level."""
    async with server.connect(retry=NO_WAIT) as session:
        for number, site in enumerate(["NORTH", "NORTH", "SOUTH", "SOUTH", None], 1):
            await session.add_participant("S", site, str(number))
        yield session
