"""The commands that place sensors, learn from them, and estimate fields."""

from collections.abc import Callable

# Each with the example that its help shows.
COMMANDS: dict[str, Callable[..., None]] = {}
