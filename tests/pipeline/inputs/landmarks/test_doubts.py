"""Files that invite a wrong reading give the right values, or a note that names the doubt."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.landmarks import read_landmarks

SHAPE = np.array([[12.5, 21.5], [73.5, 14.5], [88.5, 57.5], [31.5, 69.5]])
PLANE = SHAPE + np.random.default_rng(0).integers(-3, 4, (3, 4, 2))
SPACE = np.dstack([PLANE, PLANE[..., ::-1, :1] - 40])
SCORED = np.dstack([PLANE, np.linspace(0.5, 1, 12).round(2).reshape(3, 4)])
POINTS, SPECIMENS = ["tip", "notch", "heel", "crest"], ["ant", "bee", "fly"]


def table(header, *blocks, separator=","):
    """Blocks of columns, side by side."""
    rows = zip(*(np.reshape(block, (len(block), -1)).tolist() for block in blocks), strict=True)
    lines = (separator.join(str(cell) for part in row for cell in part) for row in rows)
    return "\n".join([header, *lines, ""]).lstrip()


def each(pattern, names=POINTS):
    return ",".join(pattern.format(i=i + 1, n=name) for i, name in enumerate(names))


def spaced(points):
    return table("", points, separator=" ")


NUMBERED, NAMED = each("x{i},y{i}"), each("{n}_x,{n}_y")
WIDE = table(f"id,{NUMBERED}", SPECIMENS, PLANE)
FAR = [[512_000, 4_100_000], [512_070, 4_100_030], [512_140, 4_100_060]]
ACROSS, BLOCKS = PLANE.transpose(1, 0, 2), PLANE.transpose(0, 2, 1)


def check(landmarks, coords, note=None):
    assert_array_equal(landmarks.coords, coords)
    assert re.search(note, " ".join(landmarks.notes)) if note else not landmarks.notes


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (table(f"id,GPS_x,GPS_y,{NUMBERED}", SPECIMENS, FAR, PLANE), "'GPS_x'.*ignore="),
        (table(f"id,{NAMED},nest X,nest Y", SPECIMENS, PLANE, FAR), "'nest X'"),
        (table(f"id,{NAMED},centroid_x,centroid_y", SPECIMENS, PLANE, PLANE.mean(1)), "centroid"),
        (table(f"{NUMBERED},scale_x1,scale_y1", PLANE, PLANE[:, 0]), "'scale_x1'"),
        (
            table(each("{n}_x,{n}_y,{n}_x_raw,{n}_y_raw"), np.dstack([PLANE, PLANE + 1])),
            "tip_x_raw",
        ),
        (table(each("x{i},y{i},x{i}_err,y{i}_err"), np.dstack([SCORED, SCORED[..., 2]])), None),
        (table(each("{n}_x,{n}_y,{n}_x_score"), SCORED), None),
        (WIDE + table("", ["Average", "S.D."], PLANE[:2]), "summary rows 'Average', 'S.D.'"),
        (WIDE + table("", ["min", "max"], PLANE[:2]), "summary rows"),
        (table(f"no,id,{NUMBERED}", range(4), [*SPECIMENS, "Mean"], PLANE[[0, 1, 2, 0]]), "'Mean'"),
        (table("id,1,2,3,4,5,6,7,8", SPECIMENS, PLANE), "header=false"),
        (pd.DataFrame(PLANE.reshape(3, 8)).to_csv(index=False), "header=false"),
    ],
)
def test_what_is_no_landmark_is_left_out(read, text, note):
    check(read("a.csv", text), PLANE, note)


def test_what_may_be_no_landmark_is_named(read):
    text = table(f"id,X,Y,{NUMBERED}", SPECIMENS, PLANE[:, 0] + 1, PLANE)
    assert "'X', 'Y' were read as landmarks" in read("a.csv", text).notes[0]
    check(read("a.csv", text, ignore=["X", "Y"]), PLANE)
    assert not read("a.csv", text, ignore=[]).notes
    unnamed = WIDE + table("", [""], PLANE.mean(0, keepdims=True).round(2))
    assert "Line 5 holds the mean" in read("a.csv", unnamed).notes[0]
    assert read("a.csv", WIDE.replace("fly", "Max")).names[2] == "Max"


@pytest.mark.parametrize(
    ("text", "keys", "note"),
    [
        (table("," + each("x.{n},y.{n}", SPECIMENS), POINTS, ACROSS), {}, "transposed"),
        (table("," + each("1.{n},2.{n}", SPECIMENS), range(1, 5), ACROSS), {}, "transposed"),
        (table("," + each("1.{i},2.{i}", SPECIMENS), range(1, 5), ACROSS), {}, "transposed"),
        (table("landmark," + each("{n}_x,{n}_y", SPECIMENS), POINTS, ACROSS), {}, None),
        (table(each("{n}_x,{n}_y", SPECIMENS), ACROSS), {"rows": "points"}, None),
        (table("," + each("{i}.1,{i}.2"), SPECIMENS, PLANE), {}, None),
        (table("," + each("X.{n},Y.{n}"), [1, 2, 3], PLANE), {}, None),
        (table(",ant,bee,fly", NUMBERED.split(","), PLANE.reshape(3, 8).T), {}, None),
        (
            table("ant,bee,fly", PLANE.reshape(3, 8).T),
            {"rows": "coordinates", "order": "xyxy"},
            None,
        ),
        (table("", SPECIMENS, BLOCKS), {"order": "xxyy"}, None),
        (table("", PLANE, SPECIMENS), {"order": "xyxy"}, None),
        (table("", SPECIMENS, SCORED), {}, "may be a confidence"),
        (table("", np.repeat(SPECIMENS, 4), SCORED.reshape(12, 3)), {"dim": 2}, None),
        (
            table("", np.repeat([1, 2, 3], 4), [1, 2, 3, 4] * 3, PLANE.reshape(12, 2)),
            {"dim": 2},
            None,
        ),
        ("".join("4\n" + spaced(shape) for shape in PLANE), {}, None),
        ("".join(f"{n}\n{spaced(x)}" for n, x in zip(SPECIMENS, PLANE, strict=True)), {}, None),
        ("\n".join(map(spaced, PLANE)), {"each": 4}, None),
        *(
            (table("sex,year," + each(pattern), ["F", "M", "F"], [2020] * 3, PLANE), {}, None)
            for pattern in ("X{n},Y{n}", "{n}x,{n}y", "XLM{i},YLM{i}", "{n}_0,{n}_1")
        ),
    ],
)
def test_layouts(read, text, keys, note):
    check(read("a.csv", text, **keys), PLANE, note)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (table(each("{n}_x,{n}_y", SPECIMENS), ACROSS), "may be transposed.*rows=points"),
        (table("", SPECIMENS, BLOCKS), "order x1, y1, x2, y2… was assumed.*order=xxyy"),
        (table("", SHAPE, [2, 2, 1, 2]), "may be a confidence. It was read as z"),
        (table("", SHAPE, [98, 75, 80, 91]), "may be a confidence. It was read as z"),
        ("\n".join(map(spaced, PLANE)), "3 blocks.*each=4"),
        ("4 2\n" + spaced(SHAPE), "may count the rows"),
    ],
)
def test_an_assumed_layout_is_noted(read, text, note):
    assert re.search(note, read("a.csv", text).notes[0])


def test_an_outline_shows_its_own_order(read):
    turn = np.linspace(0, 6, 40)
    outline = np.c_[9 + np.cos(turn), np.sin(turn)][None].round(3)
    check(read("a.csv", table("", outline)), outline)


def test_deeplabcut(read):
    top = f"scorer,,,{each('me,me')}\nbodyparts,,,{each('{n},{n}')}\ncoords,,,{each('x,y')}"
    landmarks = read("a.csv", table(top, [["data", "clip", f"{n}.png"] for n in SPECIMENS], PLANE))
    assert landmarks.names[1] == "data/clip/bee.png"
    assert_array_equal(landmarks.specimen("bee"), PLANE[1])


@pytest.mark.parametrize(
    "code", [(-1000, -1000), (-99, -99), (1e4, 1e4), (1e30, 1e30), (-999.9, 40)]
)
def test_codes_for_a_missing_point(read, code):
    coded = PLANE.copy()
    coded[1, 2] = code
    text = table(NUMBERED, coded)
    assert re.search(r"specimen 1 .* lacks point 3 .*missing=\[\]", read("a.csv", text).problems[1])
    check(read("a.csv", text, missing=[]), coded)


@pytest.mark.parametrize("code", [0, -5000])
def test_what_may_be_a_code_is_named(read, code):
    coded = PLANE.copy()
    coded[1, 2] = code
    check(
        read("a.csv", table(NUMBERED, coded)), coded, rf"Point 3 of specimen 1 .*missing=\[{code}\]"
    )


AMIRA = (
    "# Avizo 3D ASCII 2.0\ndefine Markers 4\nParameters {\n NumSets 2\n}\n"
    "Markers { float[3] Coordinates } @1\nMarkers { float[3] Coordinates2 } @2\n"
    f"# Data section follows\n@1\n{spaced(SPACE[0])}\n@2\n{spaced(SPACE[1])}"
)
TABBED = table("", POINTS, PLANE[0], separator="\t")
STEREOMORPH = (
    f"<shapes type=list>\n<landmarks.pixel type=matrix nrow=4 >\n{TABBED}</landmarks.pixel>\n"
)
PICKED = "".join(f'<point name="p" x="{x}" y="{y}" z="{z}" active="1"/>\n' for x, y, z in SPACE[0])


@pytest.mark.parametrize(
    ("text", "coords"),
    [
        (AMIRA, SPACE[:2]),
        (STEREOMORPH, PLANE[:1]),
        (f"<!DOCTYPE PickedPoints>\n<PickedPoints>\n{PICKED}</PickedPoints>", SPACE[:1]),
        (f"version: 1\nn_points:  4\n{{\n{spaced(PLANE[0])}}}", PLANE[:1]),
        (f"{{\n{spaced(SPACE[0])}}}", SPACE[:1]),
        ("Version 1.0\n4\n" + table("", POINTS, SPACE[0], separator=" "), SPACE[:1]),
        ("point\n4\n" + spaced(PLANE[0]), PLANE[:1]),
        ("4 3\n" + spaced(SPACE[0]), SPACE[:1]),
        (json.dumps(SPACE.tolist()), SPACE),
    ],
)
def test_lists_of_points(read, text, coords):
    check(read("a.txt", text), coords)


def test_stereomorph_curves(read):
    curve = "<rim type=matrix nrow=2 >\n\t1\t2\n\t3\t4\n</rim>\n"
    landmarks = read("a.txt", f"{STEREOMORPH}<curves.pixel type=list>\n{curve}</curves.pixel>")
    assert (landmarks.curves, landmarks.fixed) == ((4, 2), 4)
    assert landmarks.coords[0, 4:].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AMIRA.replace("Markers 4", "Markers 5"), "has 4 points, but the file declares 5"),
        (AMIRA.replace("ASCII", "BINARY"), "Save the landmarks as"),
        (AMIRA.partition("\n@2")[0], "@2 is missing"),
        ("[[1, 2], [3]]", "not a JSON list of points"),
    ],
)
def test_a_broken_list(read, text, message):
    with pytest.raises(InputError, match=message):
        read("a.txt", text)


def test_a_workbook(save):
    rows = [[None, name, *x.ravel()] for name, x in zip(SPECIMENS, PLANE / 100, strict=True)]
    header = [None, "id", *NUMBERED.split(",")]
    path = save({"Wings": [["Wings"], [], header, *rows], "Other": [["x", "y"], [1, 2]]})
    check(read_landmarks(path), PLANE / 100, "The sheet 'Wings' was read. Set sheet=")
    check(read_landmarks(path, sheet="other"), [[[1, 2]]])
    with pytest.raises(InputError, match="Did you mean 'Wings'"):
        read_landmarks(path, sheet="Wing")
