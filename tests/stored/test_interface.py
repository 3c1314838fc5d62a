"""Whatever release 0.1 offered keeps its name, its place and its default."""

import json
from pathlib import Path

from stored.interface import interface

import pipeline
from pipeline.plan.schema import Job
from pipeline.stages.bridge import Bridge


def test_every_command_flag_key_and_python_name_is_still_there():
    released = json.loads(Path(__file__).with_name("interface.json").read_text())
    now = interface(Job, Bridge)
    Path("a.txt").write_bytes(
        "é\t0,5\t1\t2\t3\t4\t5\n".encode("cp850")
    )  # These two are among **keys.
    read = pipeline.read_landmarks("a.txt", dim=2, encoding="cp850", decimal=",")
    assert (read.names[0], read.coords[0, 0, 0]) == ("é", 0.5)
    released = {
        k: was for k, was in released.items() if not k.endswith(("(encoding)", "(decimal)"))
    }
    assert released.keys() - now.keys() == set()
    # What had no default may have gained one.
    assert {k: (was, now[k]) for k, was in released.items() if not now[k].startswith(was)} == {}
