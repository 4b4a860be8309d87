"""Bulk jobs under seeded faults, in a world that changes while they run.

A seed (`seeds`) plays a few scenes on a repeatable event loop (`loop`). A scene (`*_scene`) makes
a project (`world`), draws its troubles (`network`, `sources`), makes calls (`calls`), and judges
each (`*_judge`). It ends with a call that nothing disturbs, which has to finish.

To see one failure with its notes: python -m benchmarks.faults --explain SEED
"""

from tests.chaos.import_judge import judge
from tests.chaos.seeds import Outcome, play
from tests.chaos.world import EVENTS, build

__all__ = ["EVENTS", "Outcome", "build", "judge", "play"]
