"""The ways a command stops short, each with a message meant for the user."""

from collections.abc import Iterable
from difflib import get_close_matches

PAUSED = 75  # EX_TEMPFAIL: the same command goes on from here.


class InputError(ValueError):
    """The user asked for something wrong. The command exits 2 and has changed nothing."""


class RunError(RuntimeError):
    """A run could not go on. The command exits 1, and what was finished is kept."""


class Lost(RunError):
    """A worker or a shard was lost. Going on from what is stored may mend it."""


class Missed(RunError):
    """The adjoint paths do not reach the bridge. Rounds may find it without them."""


class Paused(Exception):
    """A run was asked to stop and has saved its place. The command exits 75."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name: the nearest known one, or all of them."""
    names = sorted(known)
    near = get_close_matches(word, names, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Known: {', '.join(names)}."
