"""Naming frames in sentences."""

from collections.abc import Sequence

from awaic.plugin import Stack

_MOST_NAMED = 5


def names(stack: Stack, positions: Sequence[int]) -> str:
    """Some frames' names, for a sentence."""
    more = f" and {len(positions) - _MOST_NAMED} more" if len(positions) > _MOST_NAMED else ""
    return ", ".join(stack[position].name for position in positions[:_MOST_NAMED]) + more
