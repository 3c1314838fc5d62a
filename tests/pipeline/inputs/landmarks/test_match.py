"""Two specimens from files: labels, units, loops, outlines of unequal counts, and slips."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.landmarks import match_pair

START = np.array([[1.5, 2.5, 3], [9, 0.5, 1], [12, 4, 5], [7, 9, -2], [3, 6, 8]])
END = START + np.random.default_rng(0).integers(-2, 3, START.shape) / 8
NAMES, SHUFFLE = np.array(["tip", "notch", "heel", "crest", "eye"]), [2, 0, 4, 3, 1]
SQUARE = np.array([[0.0, 0], [4, 0], [4, 4], [0, 4]])
FINER = np.array([[0.0, 0], [2, 0], [6, 0], [6, 6], [1, 6], [0, 6]])
RING = np.array([[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1]])


def rows(points, labels, form="{n},{x},{y},{z}"):
    padded = np.c_[points, np.zeros(len(points))][:, :3]
    lines = (form.format(n=n, x=x, y=y, z=z) for n, (x, y, z) in zip(labels, padded, strict=False))
    return "\n".join(lines) + "\n"


def markups(points, labels, **keys):
    controls = [{"label": n, "position": p} for n, p in zip(labels, points.tolist(), strict=False)]
    return json.dumps({"markups": [{"controlPoints": controls, **keys}]})


def tps(points, more=""):
    return f"LM={len(points)}\n" + "".join(" ".join(map(str, p)) + "\n" for p in points) + more


LABELLED = {
    "slicer": markups,
    "fcsv": lambda x, n: (
        "# Markups fiducial file\n# CoordinateSystem = LPS\n"
        + rows(x, n, "1,{x},{y},{z},0,0,0,1,1,1,0,{n},,")
    ),
    "long": lambda x, n: "specimen,landmark,x,y,z\n" + rows(x, n, "a,{n},{x},{y},{z}"),
    "names": lambda x, n: "name,x,y,z\n" + rows(x, np.char.upper(n)),
    "bare": rows,
    "wide": lambda x, n: (
        (rows(x, n, "{n}_x,{n}_y,{n}_z") + "|" + rows(x, n, "{x},{y},{z}"))
        .replace("\n", ",")
        .replace("|", "\n")
    ),
}


@pytest.fixture
def match(read):
    def match(start, end, **keys):
        return match_pair((read("a.txt", start), 0), (read("b.txt", end), 0), **keys)

    return match


@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.parametrize("names", [NAMES, np.array([f"LM{i}" for i in range(1, 6)])])
def test_points_are_paired_by_label(match, form, names):
    start, end = markups(START, names), LABELLED[form](END[SHUFFLE], names[SHUFFLE])
    assert_array_equal(match(start, end).given, [START, END])
    assert_array_equal(match(start, end, pairing="position").given[1], END[SHUFFLE])


def test_labels_that_only_count(match):
    pair = match(
        markups(START, [f"a-{i}" for i in range(1, 6)]), rows(END, [f"b{i}" for i in range(5)])
    )
    assert_array_equal(pair.given, [START, END])
    assert not pair.notes


def test_labels_that_differ(match):
    other = np.array(["apex", *NAMES[1:]])
    assert "Only in the end: 'apex'" in match(rows(START, NAMES), rows(END, other)).notes[0]
    with pytest.raises(InputError, match=r"only in the start: 'tip'.*pairing=position"):
        match(rows(START, NAMES), rows(END[SHUFFLE], other[SHUFFLE]))


@pytest.mark.parametrize("column", ["name", "id", "keypoint"])
def test_labels_within_one_file(read, column):
    labels = NAMES if column == "name" else np.arange(1, 6)
    second = rows(END[SHUFFLE], labels[SHUFFLE], "b,{n},{x},{y},{z}")
    text = f"specimen,{column},x,y,z\n" + rows(START, labels, "a,{n},{x},{y},{z}") + second
    assert_array_equal(read("a.csv", text).coords, [START, END])


@pytest.mark.parametrize(
    ("end", "note"),
    [
        (END * [1, -1, 1], "when mirrored"),
        (END[::-1], "backwards from its point 5"),
        (np.roll(END, 2, axis=0), "from its point 3 on"),
        (END[[0, 3, 2, 1, 4]], "points 2 and 4 exchanged"),
        (END * 100, "times the size of the start"),
    ],
)
def test_a_slip_is_named_and_left(match, end, note):
    pair = match(tps(START), tps(end), align=True)
    assert_array_equal(pair.given[1], end)
    assert [note in each for each in pair.notes] == [True]


@pytest.mark.parametrize(
    "end",
    [
        markups(END * 1000, NAMES, coordinateUnits="um"),
        markups(END * 1000, NAMES, coordinateUnits=["um", "UCUM", "micrometer"]),
        "x (cm),y (cm),z (cm)\n" + rows(END / 10, NAMES, "{x},{y},{z}"),
        "x_m,y_m,z_m\n" + rows(END / 1000, NAMES, "{x},{y},{z}"),
        "x,y,z\nµm,µm,µm\n" + rows(END * 1000, NAMES, "{x},{y},{z}"),
        "x,y,z,unit\n" + rows(END / 10, NAMES, "{x},{y},{z},cm"),
    ],
)
def test_the_end_is_brought_to_the_unit_of_the_start(match, end):
    pair = match(markups(START, NAMES), end)
    assert_allclose(pair.given, [START, END], rtol=1e-14)
    assert "converted to the start's mm" in pair.notes[0]


def test_a_scale_in_only_one_file(match):
    assert "Only the end's file has a SCALE" in match(tps(START), tps(END, "SCALE=0.5")).notes[0]
    assert not match(tps(START, "SCALE=0.4"), tps(END, "SCALE=0.5")).notes


def test_a_closed_curve_is_a_loop_whatever_its_labels(match):
    start = markups(np.c_[SQUARE, np.ones(4)], ["C-1", "C-4", "C-2", "C-3"], type="ClosedCurve")
    end = markups(np.c_[SQUARE * 1.5, np.ones(4)], ["C-1", "C-2", "C-3", "C-4"], type="ClosedCurve")
    assert_allclose(match(start, end, points=8).given[..., :2], [2 * RING, 3 * RING])


def curve(points):
    return f"LM=0\nCURVES=1\n{tps(points).replace('LM', 'POINTS')}"


@pytest.mark.parametrize(
    "text",
    [
        tps(SQUARE) + tps(FINER),
        curve(SQUARE) + curve(FINER),
        "id,x,y\n" + rows(SQUARE, "aaaa", "{n},{x},{y}") + rows(FINER, "bbbbbb", "{n},{x},{y}"),
        "id,point,x,y\n"
        + rows(SQUARE, "1234", "a,{n},{x},{y}")
        + rows(FINER, "123456", "b,{n},{x},{y}"),
        "id,point,x,y\n"
        + "".join(
            rows(x, "123456", n + ",{n},{x},{y}")
            for n, x in zip("abc", (SQUARE, FINER, SQUARE), strict=True)
        ),
        "".join(f"x{i},y{i}," for i in range(6))
        + "".join("\n" + ",".join(map(str, x.ravel())) for x in (SQUARE, FINER)),
    ],
)
def test_outlines_of_unequal_counts_are_resampled(read, text):
    outlines = read("a.txt", text)
    pair = match_pair((outlines, 0), (outlines, 1), points=8, closed=True, align=True)
    assert_allclose(pair.given, [2 * RING, 3 * RING], atol=1e-12)
    assert_allclose(pair.start, pair.end, atol=1e-12)
    with pytest.raises(InputError, match=r"points where others have|lacks point"):
        match_pair((outlines, 0), (outlines, 1))


def test_curves_of_unequal_counts_in_another_order(match):
    def text(*curves):
        return "curve,x,y\n" + "".join(rows(x, [n] * 9, "{n},{x},{y}") for n, x in curves)

    start, end = (
        text(("eye", SQUARE), ("lip", SQUARE + 9)),
        text(("lip", SQUARE + 9), ("eye", FINER)),
    )
    pair = match(start, end, points=[8, 4], closed=True)
    assert_allclose(pair.given[1], [*3 * RING, *SQUARE + 9])


@pytest.mark.parametrize(("side", "name"), [(0, "start"), (1, "end")])
def test_points_that_coincide_in_one_shape_stay_apart(match, side, name):
    shapes = np.stack([START, END])[:, [0, 1, 2, 3, 4, 0]]
    shapes[side, 2] = shapes[side, 1]
    pair = match(*map(tps, shapes), align=True)
    assert_array_equal(pair.given, shapes)
    assert pair.index.tolist() == [0, 1, 2, 3, 4, 0]
    assert f"Points 2 and 3 coincide in the {name}" in pair.notes[-1]
    assert not match(*map(tps, shapes), exact=False).notes
