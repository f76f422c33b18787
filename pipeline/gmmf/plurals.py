"""Counted nouns for messages, in the singular or the plural."""


def format_count(count: int, singular: str, plural: str = "") -> str:
    """Return a number with its noun, as in "1 row" or "2,000 rows". By default the plural adds an s."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def format_trajectories(count: int) -> str:
    """Return "1 trajectory", or as many "trajectories"."""
    return format_count(count, "trajectory", "trajectories")
