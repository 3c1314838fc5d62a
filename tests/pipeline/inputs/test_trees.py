"""Newick and NEXUS, data at the tips, and results that other programs open."""

import random

import dendropy
import numpy as np
import pandas as pd
import pytest
from dendropy.simulate import treesim
from numpy.testing import assert_allclose, assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.landmarks import SUFFIXES, landmark_file, read_landmarks
from pipeline.inputs.text import write_text
from pipeline.inputs.tips import match_shapes, read_traits
from pipeline.inputs.trees import newick, nexus, read_tree

NEWICK = "((Pan_a:1,Pan_b:2):0.5,c:3);"
NEXUS = """#nexus
[written (by hand); twice]
BEGIN DATA; matrix Pan_a A(CG)T; END;
begin Trees;
  TRANSLATE 1 Pan_a, 2 'Pan_b',
     3 c;
  Tree * one [&lnP=-3] = [&R] ((1:1,2:2):0.5,3:3);
end;
"""


@pytest.mark.parametrize(
    "text",
    [
        NEWICK,
        NEWICK[:-1],
        "[&R] (('Pan_a'[&rate=0.1,hpd={1,2}]:1e0,Pan_b:[a [b] (c)]2.)95:0.5[&&NHX:S=x],c:3):9;",
        '( ( Pan_a : 1 ,\r\n "Pan_b":2 )0.98/100 :.5,\r\n c:3\r\n);\r\n',
        NEXUS,
        "((Pan_a:{wet,0.25:dry,0.75},Pan_b:{dry,2}):{dry,5e-1},c:{0,1:1,2});",
        "#NEXUS\nbegin taxa; taxlabels Pan_a Pan_b c; end; begin trees; tree t=((1:1,2:2):.5,c:3);",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_spellings(save, text, encoding):
    tree = read_tree(save(text.encode(encoding), "a.phy"))
    assert tree.parents.tolist() == [-1, 0, 1, 1, 0]
    assert tree.lengths.tolist() == [0, 0.5, 1, 2, 3]
    assert tree.names == ("node0", "node1", "Pan_a", "Pan_b", "c")
    assert (tree.tips.tolist(), tree.ancestor("pan a", "Pan_b"), tree.notes) == ([2, 3, 4], 1, ())


def test_odd_names_and_nodes():
    tree = read_tree("(('sp. (Cuba), 2: [x]':0,'Lee''s':0,b:1)x:1,(node0:1)x:1,(d e:1)Clade:1);")
    assert tree.names == (
        "node0_",
        "node1",
        "sp. (Cuba), 2: [x]",
        "Lee's",
        "b",
        "node5",
        "node0",
        "Clade",
        "d e",
    )
    assert "unrooted" in tree.notes[0]


def test_rounding_below_zero_and_the_mark_of_no_root():
    tree = read_tree("[&U] ((a:1,b:1):-2e-12,c:1);")
    assert tree.lengths.tolist() == [0, 0, 1, 1, 1]
    assert "marked as unrooted" in tree.notes[0]


def test_agrees_with_dendropy(save):
    theirs = treesim.birth_death_tree(1, 0.3, num_extant_tips=40, rng=random.Random(0))
    nodes = list(theirs.preorder_node_iter())
    for schema in ("newick", "nexus"):
        tree = read_tree(save(theirs.as_string(schema)))
        assert tree.parents[1:].tolist() == [nodes.index(n.parent_node) for n in nodes[1:]]
        assert tree.lengths[1:].tolist() == [node.edge.length for node in nodes[1:]]
        assert [tree.names[i] for i in tree.tips] == [n.taxon.label for n in nodes if n.is_leaf()]


def test_a_ladder_of_ten_thousand_tips():
    tree = read_tree("(" * 9999 + "t0:1" + "".join(f",t{i}:{i}):1" for i in range(1, 10_000)) + ";")
    assert set(tree.depths[tree.tips]) == {9999}
    assert_array_equal(read_tree(newick(tree)).parents, tree.parents)


def test_one_of_several_trees(save):
    path = save(f"{NEWICK}\n(a:1,b:7);\n")
    assert read_tree(path, index=1).lengths.tolist() == [0, 1, 7]
    with pytest.raises(InputError, match=r"line 2: a second tree .* Set index=0"):
        read_tree(path)
    with pytest.raises(InputError, match="no tree of index 2"):
        read_tree(path, index=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a:1,\nb:-0.1);", "line 2: the branch above 'b' has the negative length '-0.1'"),
        ("((a:1,b:1),c:1);", "the clade that begins with 'a' has no length"),
        ("(a:1,b:nan);", "has the length 'nan'"),
        ("(a,b);", "no branch lengths"),
        ("(a:1,a:1);", "two tips are called 'a'"),
        ("(a:0,5,b:1);", "above '5' has no length"),
        ("(:1,b:1);", "a tip has no name"),
        ("((a:1,b:1):1,c:1", r"`\(` is not closed"),
        ("(a:1,b:1)):1;", r"`\)` is out of place"),
        ("(a:1,b:1)\n(a:1,b:1);", r"line 2: a `\(` is out of place"),
        ("(a:1,'b:1);", "quotation mark is not closed"),
        ("species,size\na,1", "no tree was found"),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(InputError, match=message):
        read_tree(save(text))


@pytest.mark.parametrize("write", [nexus, newick])
def test_an_annotated_tree_opens_in_dendropy(write):
    tree = read_tree("(('Lee''s [a];':1,b_c:2):0.5,c:3);")
    text = write(tree, {"size, mm": np.arange(5), "range": np.ones((5, 2))})
    nodes = list(dendropy.Tree.get(data=text, schema=write.__name__, preserve_underscores=True))
    assert [float(node.annotations.get_value("size__mm")) for node in nodes] == [0, 1, 2, 3, 4]
    assert nodes[1].annotations.get_value("range") == ["1", "1"]
    assert [node.taxon.label for node in nodes[2:]] == ["Lee's [a];", "b_c", "c"]
    assert read_tree(text).names == tree.names


@pytest.mark.parametrize(
    "text",
    [
        ",size,island\rc,3,Cuba\rPan_a,1,Cuba\rPan_b,NA,Haiti\rPan_a,1.5,Cuba",
        "n;Size (mm);Taxon\n1;3;C\n2;1;Pan a\n3;;pan.b\n4;1,5;Pan\u00a0a",
        '"size"\n"c" 3\n"Pan_a_1" 1\n"Pan_b" NA\n"Pan_a_2" 1.5',
        "species,size\nc,3\nPan a,1\nPan b,\nPan a,1.5\nSource: our own measurements",
    ],
)
def test_traits_are_matched_by_name(save, text):
    tips = read_traits(read_tree(NEWICK), save(text), ["size"])
    assert tips.nodes.tolist() == [4, 2, 3, 2]
    assert_array_equal(tips.values[:, 0], [3, 1, np.nan, 1.5])


def test_names_without_a_match():
    tree, frame = read_tree(NEWICK), pd.DataFrame({"x": [1.0, 2, 3]}, ["c", "Pan_a", "Pam_b"])
    with pytest.raises(InputError, match=r"row 3: .* no tip named 'Pam_b'. Did you mean 'Pan_b'"):
        read_traits(tree, frame)
    with pytest.raises(InputError, match=r"no data: 'Pan_b'.*unmatched=ignore"):
        read_traits(tree, frame[:2])
    with pytest.raises(InputError, match="never by order"):
        read_traits(tree, {"n": [1, 2, 3], "x": [4, 5, 6]}, ["x"])
    tips = read_traits(tree, frame, unmatched="ignore")
    assert (tips.nodes.tolist(), tips.values.tolist(), len(tips.notes)) == ([4, 2], [[1], [2]], 2)


def test_the_numbers_of_rows_yield_to_numbered_tips(save):
    tips = read_traits(read_tree("(1:1,2:1);"), save(",code,x\n1,2,7.5\n2,1,8.5"), ["x"])
    assert tips.nodes.tolist() == [2, 1]
    assert "Both 'code' and column 0" in tips.notes[0]


@pytest.mark.parametrize("rows", [["wt+", "wt-", "b-c"], ["wt", "wt+", "b c"], ["wt-", "b_c"]])
def test_a_sign_tells_strains_apart(rows):
    with pytest.raises(InputError, match=r"no tip named 'wt-?'\."):
        read_traits(read_tree("(wt+:1,b_c:1);"), {"strain": rows, "x": np.ones(len(rows))})


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("species,2020\nc,3\nPan_a,1\nPan_b,2", None),
        ("strain,1,2\nc,9.5,3\nPan_a,9.5,1\nPan_b,9.5,2", ["2"]),
        ("c,3\nPan_a,1.0\nPan_b,2", ["1"]),
        ("Plot,12\nspecies,x\nc,3\nPan_a,1\nPan_b,2", None),
    ],
)
def test_numbers_in_and_above_the_header_of_traits(save, text, columns):
    tips = read_traits(read_tree(NEWICK), save(text), columns)
    assert (tips.nodes.tolist(), tips.values.tolist()) == ([4, 2, 3], [[3], [1], [2]])


@pytest.mark.parametrize("kind", SUFFIXES)
def test_shapes_come_back_in_their_own_format(tmp_path, kind):
    coords = np.random.default_rng(0).normal(size=(3, 5, 2)) / 10 + np.arange(10).reshape(5, 2)
    coords[1, 2] = np.nan
    names, path = ["c", "Pan b", "Pan_a"], tmp_path / f"a{SUFFIXES[kind]}"
    write_text(path, landmark_file(coords, names, kind))
    file = read_landmarks(path)
    tips = match_shapes(read_tree(NEWICK), file, species=names if kind == "npy" else None)
    assert (tips.nodes.tolist(), file.format) == ([4, 3, 2], kind)
    assert_array_equal(tips.values, coords)
    assert "lacks point 3" in tips.notes[0]


def test_specimens_are_chosen_and_named_by_other_columns(save):
    rows = ["1,M,c", "2,F,c", "3,M,Pan_b", "4,M,Pan_a", "5,M,c"]
    path = save("id,sex,species,x1,y1,x2,y2\n" + "".join(f"{r},{r[0]},0,9,20\n" for r in rows))
    tips = match_shapes(read_tree(NEWICK), read_landmarks(path), where={"sex": "M"})
    assert tips.nodes.tolist() == [4, 3, 2, 4]
    assert_allclose(tips.values[:, 0, 0], [1, 3, 4, 5])


def test_a_name_is_never_written_as_a_formula(tmp_path):
    write_text(tmp_path / "a.csv", landmark_file(np.ones((1, 2, 2)), ["=1+1"], "wide"))
    assert read_landmarks(tmp_path / "a.csv").names == ("'=1+1",)
