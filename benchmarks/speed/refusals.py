"""How long help and refused jobs take."""

import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks.speed.timing import Duration, bridges, fastest

REFUSED = {
    "a misspelt key": "horizn=2",
    "a wrong length": "start=[1,2]",
    "too large a store": "data.paths=1e12",
}


def rows() -> Iterator[Duration]:
    with tempfile.TemporaryDirectory() as scratch:
        commands = {"`bridges --help`": partial(bridges, "--help")}
        for name, key in REFUSED.items():
            refused = partial(bridges, "run", "ou", key, f"--out={scratch}/run", code=2)
            commands[f"Refusing {name}"] = refused
        for name, taken in zip(commands, fastest(*commands.values(), rounds=3), strict=True):
            yield Duration(name, f"{taken:.2f} s")
