"""When a copy of a project should doubt that the records which it no longer sees were deleted."""


def is_too_many_to_lose(lost: int, held: int) -> bool:
    """Any study deletes a few records. More than that suggests that the token sees less."""
    return lost > max(10, held / 5)
