"""What one seed does."""

import random
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.chaos import loop
from tests.chaos.download_scene import download_scene
from tests.chaos.export_scene import export_scene
from tests.chaos.import_scene import import_scene, resend_scene
from tests.chaos.lookalike_scene import lookalike_scene
from tests.chaos.order_scene import order_scene
from tests.chaos.projects_scene import projects_scene
from tests.chaos.service_scene import service_scene

# Sixteen, so that each also meets the one seed in five that runs on Trio.
_OPENINGS = [import_scene, export_scene, import_scene, resend_scene] * 2
_OPENINGS += [
    import_scene,
    download_scene,
    import_scene,
    projects_scene,
    service_scene,
    service_scene,
]
_OPENINGS += [lookalike_scene, export_scene]
# Exports follow until there are this many, so that no seed passes by doing next to nothing.
_FEWEST_REQUESTS = 21


@dataclass
class Outcome:
    calls: int = 0
    requests: int = 0
    faults: int = 0
    changes: int = 0
    cancellations: int = 0
    errors: int = 0
    unknown: int = 0
    on_trio: int = 0


@dataclass
class Stage:
    """What a scene is given."""

    dice: random.Random
    folder: Path
    outcome: Outcome
    notes: list[str]

    def chance(self, share):
        return self.dice.random() < share


def play(seed, folder):
    """Raises AssertionError, with a stable message and with the story in its notes."""
    outcome = Outcome(on_trio=int(seed % 5 == 4))
    scenes = [_OPENINGS[seed % len(_OPENINGS)], *[order_scene] * (seed % 3 == 0)]
    played = 0
    while scenes or outcome.requests < _FEWEST_REQUESTS:
        scene = scenes.pop(0) if scenes else export_scene
        # Dice of its own, so that a scene is the same whatever the client did in the one before.
        dice = random.Random(f"{seed}/{(played := played + 1)}")
        with tempfile.TemporaryDirectory(dir=folder) as own:
            stage = Stage(dice, Path(own), outcome, [f"seed {seed}, {scene.__name__}"])
            try:
                loop.run(scene, stage, seed=seed, on_trio=outcome.on_trio)
            except AssertionError as error:
                error.add_note("\n".join(stage.notes))
                raise
    return outcome
