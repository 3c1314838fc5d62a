"""Which keys of a job decide what is stored, and how two jobs differ in them."""

import hashlib
import json
from typing import Any

Identity = dict[str, Any]

GROWS = ("data.paths", "train.steps")
_HARMLESS = ("resources.", "tracking.", "evaluate.", "data.store", "train.checkpoint_seconds")
_OF_STORE = ("sde.", "horizon", "steps", "start", "end.", "shapes.", "dtype", "data.", "method")
_OF_DATA = ("series.", "tree.", "fit", "likelihood.")


def is_harmless(key: str) -> bool:
    return key.startswith(_HARMLESS)


def of_run(keys: dict[str, Any]) -> Identity:
    return {key: value for key, value in keys.items() if not is_harmless(key)}


def of_store(run: Identity) -> Identity:
    return {k: v for k, v in run.items() if k.startswith(_OF_STORE + _OF_DATA) and k not in GROWS}


def fingerprint(identity: Identity) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def conflicts(stored: Identity, asked: Identity, grows: tuple[str, ...] = ()) -> str:
    """The keys in which `asked` cannot go on from `stored`, in words; empty if there are none."""
    found = []
    for key in sorted(stored.keys() | asked.keys()):
        old, new = stored.get(key), asked.get(key)
        if old != new and not (key in grows and new and new > (old or 0)):
            found.append(f"{key} (was {old!s:.60}, now {new!s:.60})")
    return ", ".join(found)
