"""Whatever a release offered keeps its name, its place and its default."""

import json
import subprocess
import sys
from pathlib import Path

from stored.interface import interface

import pipeline


def test_every_command_flag_key_and_python_name_is_still_there():
    released = json.loads(Path(__file__).with_name("interface.json").read_text())
    now = interface()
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


def test_the_package_is_a_plain_module_that_imports_no_library():
    code = """
import sys
before = set(sys.modules)
import pipeline.run
from pipeline.run import learn, load, run, run_on
assert type(pipeline) is type(sys) and pipeline.run is run
assert set(pipeline.__all__) <= set(dir(pipeline)) and not hasattr(pipeline, "Bridges")
loaded = {name.partition(".")[0] for name in sys.modules.keys() - before}
assert loaded - sys.stdlib_module_names == {"pipeline"}, loaded
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_results_have_their_public_types():
    assert issubclass(pipeline.TreeInference, pipeline.Inference)
    assert {"ancestor", "nodes", "paths"} <= {*dir(pipeline.TreeInference)} - {
        *dir(pipeline.Inference)
    }
