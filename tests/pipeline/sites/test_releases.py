"""What pip may install, and releases of JAX and Ray that lack something which we use."""

import re
import sys
import tomllib
from importlib import import_module, metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from pipeline.engine import bare, cluster
from sdes.numerics import compiling

ROOT = Path(__file__).parents[3]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
NEEDED = {
    canonicalize_name(each.name): each.specifier
    for each in map(Requirement, [*PROJECT["dependencies"], *EXTRAS["cuda"], *EXTRAS["s3"]])
}


def test_each_requirement_has_a_lower_bound_that_the_constraints_meet():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pinned = {canonicalize_name(line.split("==")[0]): line.split("==")[-1] for line in lines}
    for name, bounds in NEEDED.items():
        assert ">=" in str(bounds) and pinned[name] in bounds, name
    assert "0.4.2" not in NEEDED["s3fs"]
    major, minor, *_ = pinned["ray"].split(".")
    assert f"{major}.{int(minor) + 1}" not in NEEDED["ray"]


def test_each_package_that_is_imported_is_declared_and_ours_are_typed():
    imported = set()
    for package in ("pipeline", "sdes"):
        assert (ROOT / package / "py.typed").is_file()
        for file in (ROOT / package).rglob("*.py"):
            pattern = r"(?m)^ *(?:import (\w+)[\w.]*(?: as \w+)?$|from (\w+)[\w.]* import )"
            imported.update(map("".join, re.findall(pattern, file.read_text())))
    records = "\n".join(metadata.distribution(name).read_text("RECORD") for name in NEEDED)
    declared = set(re.findall(r"(?m)^\w+", records))
    assert "pandas" in imported
    assert imported - declared - sys.stdlib_module_names == {"pipeline", "sdes"}


def test_a_compiler_option_that_xla_lacks_is_the_only_one_left_out(optimised):
    options = compiling._QUICK | {"xla_of_another_release": True}
    assert compiling._usable(options) == compiling._QUICK
    assert compiling._jit(lambda x: x + 1, options, {})(1) == 2


@pytest.mark.parametrize("name", ["_raylet.persist_port", "_private.services.get_node"])
def test_a_ray_that_lacks_a_private_name_is_left_as_it_is(name, monkeypatch, capsys):
    """tests/cluster starts such a Ray."""
    with cluster.connected(None):  # Ray reads its settings as it is imported.
        node = import_module("ray._private.node").Node
    own = node.start_raylet
    with bare.starting():
        assert node.start_raylet is not own and not capsys.readouterr().err
    monkeypatch.delattr(f"ray.{name}")
    with bare.starting():
        assert node.start_raylet is own and "all its daemons" in capsys.readouterr().err
