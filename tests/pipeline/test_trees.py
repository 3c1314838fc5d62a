"""Traits and shapes at the tips of a tree, from a job to its files."""

import json
from pathlib import Path

import dendropy
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pipeline
from pipeline.errors import InputError
from pipeline.inputs.landmarks import landmark_file, read_landmarks, write_tps
from pipeline.inputs.trees import read_tree
from pipeline.record import prepare
from sdes.infer.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# A polytomy, a node with one child, a tip and a clade on branches of length 0, and a long branch.
TREE = "((a:1,b:0.4,(c:0.2)only:0.5):0.3,((d:0,e:0.7):0.6,bare:1):0,'f, g':4);"
TIPS = "name,size,mass\ne,1.9,0.1\na,0.2,NA\nc,NA,1.2\nd,1.1,-0.6\na,0.5,0.7\nb,0.9,0.3\n"
TIPS += '"f, g",-1,2\na,0.1,NA\n'
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
THREE = "((a:0.5,b:0.5):0.5,c:1);"


def planned(tips, tree=THREE, sde=None, section=(), **keys):
    if isinstance(tips, str):
        Path(file := "tips.csv").write_text(tips)
    else:
        write_tps(file := "tips.tps", tips, "abc")
    section = {"newick": tree, "tips": file, **dict(section)}
    return prepare.plan({"sde": sde or {"name": "brownian"}, "tree": section, **keys})


def test_an_awkward_tree_agrees_with_the_normal_law_and_its_files_open():
    Path("tree.nwk").write_text(TREE)
    Path("tips.csv").write_text(TIPS)
    section = {"file": "tree.nwk", "tips": "tips.csv", "unmatched": "ignore"}
    found = pipeline.learn(
        {"name": "brownian", "dim": 2, "sigma": 0.8},
        tree=section | {"noise": {"gaussian": {"sd": [0.3, 0]}}},
        start=[0.5, 0],
        steps=4,
        out="run",
    )
    tree, tips, table = read_tree(TREE), pd.read_csv("tips.csv"), found.table()
    joint = 0.64 * tree.depths[[[tree.ancestor(a, b) for a in tree.names] for b in tree.names]]
    total = 0
    for column, root, sd in (("size", 0.5, 0.3), ("mass", 0, 0)):
        rows = tips.dropna(subset=column)
        at = list(map(tree.ancestor, rows["name"]))
        seen = joint[np.ix_(at, at)] + sd**2 * np.eye(len(at))
        total += stats.multivariate_normal(cov=seen).logpdf(rows[column] - root)
        gain = np.linalg.solve(seen, joint[at]).T
        assert_allclose(table[f"{column}_mean"], root + gain @ (rows[column] - root), atol=1e-4)
        variance = np.diagonal(joint - gain @ joint[at])
        assert_allclose(table[f"{column}_sd"] ** 2, variance, rtol=0.15, atol=1e-6)
    assert found.metrics["log_likelihood"] == pytest.approx(total, abs=1e-5)

    draws, paths = found.draws(), found.paths()
    assert_array_equal(found.ancestor("a", "c"), draws[:, 1])
    for node, name in list(enumerate(tree.names))[1:]:
        ends, own = [tree.parents[node], node], np.flatnonzero(paths.branches == name)
        assert_array_equal(paths.states[:, own[[0, -1]]], draws[:, ends])
        assert_allclose(paths.times[own[[0, -1]]], tree.depths[ends])

    written = pd.read_csv("run/results/ancestors.csv")
    assert list(map(tree.ancestor, written["first_tip"], written["last_tip"]))[:4] == [0, 1, 2, 3]
    assert written["tips"].tolist()[:5] == [7, 3, 1, 1, 1]
    nodes = dendropy.Tree.get(path="run/results/tree.nex", schema="nexus")
    assert_allclose([float(n.annotations.get_value("size")) for n in nodes], written["size_mean"])
    assert_allclose(pd.read_csv("run/results/draws.csv")["mass"], draws[..., 1].ravel())
    assert_array_equal(np.load("run/results/draws.npz")["paths"], paths.states)
    assert Path("run/plots/tree.png").exists()
    Path("tips.csv").unlink()
    assert_array_equal(pipeline.load(Path("run").rename("moved")).draws(), draws)


def test_shapes_agree_with_plain_sampling_and_come_back_in_their_format():
    rng, n = np.random.default_rng(0), 40_000

    def branch(x, length):
        for _ in range(4):
            kernel = np.exp(-np.sum((x[:, :, None] - x[:, None]) ** 2, axis=3) / 1.2**2)
            lower = np.linalg.cholesky(kernel + 0.003**2 * np.eye(4))
            x = x + 0.4 * np.sqrt(length / 4) * lower @ rng.normal(size=x.shape)
        return x

    tips = SQUARE * np.array([[[0.5]], [[0.7]], [[1.4]]])
    tips[1, 2] = np.nan
    root = np.tile(SQUARE, (n, 1, 1))
    inner = branch(root, 0.5)
    a, b, c = (
        np.exp(np.nansum(stats.norm.logpdf(y, branch(x, length), 0.45), axis=(1, 2)))
        for y, x, length in zip(tips, (inner, inner, root), (0.5, 0.5, 0.7), strict=True)
    )
    Path("tips.nts").write_text(landmark_file(tips[::-1], "cba", "nts").replace("NA", "-999"))
    write_tps("root.tps", SQUARE[None], ["root"])
    found = pipeline.learn(
        {"name": "kunita", "width": 0.6, "amplitude": 0.4},
        tree={
            "newick": "((a:0.5,b:0.5):0.5,c:0.7);",
            "tips": "tips.nts",
            "noise": {"gaussian": {"sd": 0.45}},
        },
        start={"file": "root.tps"},
        steps=4,
        likelihood={"particles": 128, "groups": 8},
        out="run",
    )
    finest = found.metrics["log_likelihood"] + found.metrics["log_likelihood_step_bias"]
    assert finest == pytest.approx(np.log(np.mean(a * b) * np.mean(c)), abs=0.08)
    shapes = read_landmarks("run/results/shapes.nts")
    assert_allclose(shapes.specimen("node1"), np.average(inner, 0, a * b), atol=0.03)
    assert found.draws().shape[1:] == (5, 4, 2)
    assert "node1_draw20" in read_landmarks("run/results/shape_draws.nts").names
    assert {"tree.png", "ancestors.png"} <= {file.name for file in Path("run/plots").iterdir()}


def test_alignment_undoes_any_similarity_even_with_a_point_missing():
    kite, rng = SQUARE * [2, 1] + SQUARE[::-1] ** 2 / 3, np.random.default_rng(0)
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in (0.2, 2, -3)]
    tips = kite @ np.array(turns) * np.array([1, 30, 5])[:, None, None] + rng.normal(size=(3, 1, 2))
    tips[0, 1] = np.nan
    plan = planned(tips, sde={"name": "kunita"}, shapes={"align": True})
    assert np.nanstd(plan.tips.values, axis=0).max() < 1e-9
    assert plan.start.var(axis=0).sum() == pytest.approx(1)
    assert plan.model_at({}).free_start
    assert any("shapes.align=true" in note for note in planned(tips).notes)


def test_landmarks_are_known_by_their_layout_and_any_model_can_move_them():
    tips = SQUARE + np.random.default_rng(0).normal(size=(3, 4, 2)) / 20
    plan = planned(landmark_file(tips, "cab", "long"))
    assert (plan.job.sde.arguments["dim"], plan.start.shape, plan.unlisted) == (8, (8, 1), 8)
    assert_array_equal(plan.nodes.values[plan.nodes.rows[4], :, 0], tips[0].ravel())


def test_a_root_that_is_left_out_is_fitted():
    plan = planned("name,x\na,1\nb,2\nc,6")
    assert (plan.parameters.names, plan.parameters.box.start.tolist()) == (("start",), [3])
    again = prepare.plan(json.loads(json.dumps(plan.job.model_dump(exclude_none=True))))
    assert again.portable.identity == plan.portable.identity


@pytest.mark.parametrize(
    ("tips", "keys", "message"),
    [
        ("n,x\na,1\nb,2\nc,3\na,2", {}, "'a' has several specimens .*line 2.*line 5.*tree.noise"),
        ("n,x\na,1\nb,2", {"tree": "((a:0,b:0):1);"}, "No time parts 'a' and 'b'"),
        ("n,x\na,1\nb,2", {"tree": "(a:0,b:1);"}, "'a' is no time from the root"),
        ("n,x\na,1\nb,2", {"tree": "(a:0,b:0);"}, "every branch has length 0"),
        ("n,x\na,1\nb,2", {"tree": "(a:1,b:1);(a:1,b:2);"}, "Set tree.index=0"),
        ("n,x\na,1\nb,2\nd,3", {}, "no tip named 'd'.*set tree.unmatched=ignore"),
        ("n,x,y\na,1,1\nb,2,1\nc,3,2", {}, "tree.columns: the SDE has 1 dimensions"),
        ("n,x\na,1\nb,-2\nc,3", {"sde": {"name": "gbm"}}, r"line 3 \('b'\): .* outside"),
        ("n,x\na,1\nb,2\nc,3", {"section": {"noise": "poisson"}}, "start: is missing"),
        ([SQUARE] * 3, {"fit": {"start.1": {}}}, "a shape is fitted whole"),
        ([SQUARE] * 3, {"sde": {"name": "kunita", "grid": 9}}, "has no grid"),
        ([SQUARE] * 3, {"sde": {"name": "cell"}}, "specimens have 8 coordinates"),
    ],
)
def test_refusals(tips, keys, message):
    with pytest.raises(InputError, match=message):
        planned(tips, **keys)


def test_the_program_and_its_stack_do_not_grow_with_a_ladder():
    sizes = []
    for tips in (4, 3000):
        ladder = "(" * (tips - 1) + "t0:1" + "".join(f",t{i}:1):1" for i in range(1, tips)) + ";"
        plan = planned(
            "n,x\n" + "".join(f"t{i},{i % 7}\n" for i in range(tips)), ladder, scheme="euler"
        )
        with plan.settings():
            program, effort = Likelihood(plan.model, plan.nodes), plan.budget.first
            traced = jax.make_jaxpr(program.function, 0)(effort, 1.0, np.ones(1), jax.random.key(0))
        sizes.append((str(traced).count(" = "), plan.nodes.depth))
    assert sizes[0] == sizes[1]
