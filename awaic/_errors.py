"""The errors that awaic raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class AwaicError(Exception):
    """Base of every error that awaic raises on purpose. Its message is written for the user."""


class InputError(AwaicError, ValueError):
    """A file, option or argument cannot be used. The message names it and gives the cause."""


class PluginError(AwaicError):
    """A plugin could not be loaded or broke its interface. The message names its package."""


def unknown(what: str, name: str, allowed: Iterable[str]) -> str:
    """Word the refusal of a name, with the nearest allowed one."""
    names = sorted(allowed)
    nearest = get_close_matches(name, names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {what} {name!r}.{hint} Allowed: {', '.join(names) or 'none'}"


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    every = list(names)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest


def loosely(name: str) -> str:
    """Equal for the ways in which people type one name."""
    return name.strip().lower().replace("_", "-").replace(" ", "-")
