"""Whose fault it is decides the type, and the type decides the exit code."""

from collections.abc import Iterable
from difflib import get_close_matches


class TagmaError(Exception):
    """Any error whose message is one line, ready to show to a user."""


class UsageError(TagmaError, ValueError):
    """The user's mistake: a job, a file, an argument. Commands exit with 2."""


class RunError(TagmaError):
    """A run that was set up well and could not go on. Commands exit with 1."""


class PeerError(TagmaError):
    """The other end of a connection broke the wire's rules."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown word: the nearest known one, or else all of them."""
    choices = sorted(known)
    spelled = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(word.lower(), spelled, n=1):
        return f"Did you mean {spelled[nearest[0]]}?"
    return f"Choose from: {', '.join(choices)}." if choices else "Remove it."


def one_line(text: object, limit: int = 2000) -> str:
    """Text made safe for a log or a terminal: control characters are escaped and the length is capped."""
    whole = str(text)
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in whole[:limit])
    return shown + "…" if len(whole) > limit else shown


def some(names: Iterable[str], most: int = 8) -> str:
    """A list of names short enough for a message."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
