"""The oddities of TPS, NTS, Morphologika, 3D Slicer and .npy files."""

import io
import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.landmarks import read_landmarks, write_tps


def test_tps_spellings(read):
    text = "lm=2\tPf 1\n290. 1.654E-001 \n1,5\t−2\nCOMMENT=worn, a=b\nSCALE=\nLM = 2\n1.0,2.0\n3, 4"
    landmarks = read("a.TPS", text + "\nIMAGE=C:\\scans\\b.tif")
    assert landmarks.coords.tolist() == [[[290, 0.1654], [1.5, -2]], [[1, 2], [3, 4]]]
    assert landmarks.names == ("Pf 1", "b")
    assert landmarks.curves is None


@pytest.mark.parametrize("key", ["LM", "LM3"])
def test_tps_in_space(read, key):
    assert read("a.tps", f"{key}=1\n1 2 3\n").coords.tolist() == [[[1, 2, 3]]]


@pytest.mark.parametrize(
    ("head", "curves", "fixed"), [("LM=0\n", (2, 1), 0), ("LM=1\n9 8\n", (1, 2, 1), 1)]
)
def test_tps_curves(read, head, curves, fixed):
    landmarks = read("a.tps", head + "CURVES=2\nPOINTS=2\n1 2\n3 4\nPOINTS=1\n5 6\n")
    assert (landmarks.curves, landmarks.fixed) == (curves, fixed)
    assert landmarks.coords[0, fixed:].tolist() == [[1, 2], [3, 4], [5, 6]]


def test_tps_scale_applies_only_if_all_have_one(read):
    text = "LM=1\n2 4\nSCALE=0,5\nLM=1\n2 4\nSCALE="
    assert read("a.tps", text + "2").coords.tolist() == [[[1, 2]], [[4, 8]]]
    assert read("a.tps", text + "2", scale=False).coords.tolist() == [[[2, 4]]] * 2
    partly = read("a.tps", text)
    assert partly.coords.tolist() == [[[2, 4]]] * 2
    assert partly.notes == ("No SCALE is applied, since these specimens have none: 1.",)


def test_minus_one_is_missing_unless_the_specimen_has_negative_points(read):
    text = "LM=2\n5 6\n-1.00000 -1.00000\nSCALE=2\nLM=2\n-5 6\n-1 -1\nSCALE=1\n"
    landmarks = read("a.tps", text)
    with pytest.raises(InputError, match=r"line 3: specimen 0 .* lacks point 2 .*missing=\[\]"):
        landmarks.specimen(0)
    assert landmarks.specimen(1).tolist() == [[-5, 6], [-1, -1]]
    assert read("a.tps", text, missing=[]).specimen(0).tolist() == [[10, 12], [-2, -2]]
    assert set(read("a.tps", text, missing=[-1]).problems) == {0, 1}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plane.tps", "30.0 -4.5", "NA NA", "line 3: .* lacks point 2"),
        ("plane.tps", "30.0 -4.5\n", "", "line 1: .* has 2 points under LM=3"),
        ("plane.tps", "30.0 -4.5", "30.0", "has 1 numbers on line 3, not 2"),
        ("plane.tps", "LM=3\n1.5 2.25\n", "LM=2\n", "line 1: .* 2 points where others have 3"),
        ("plane.nts", "30.0 -4.5", "NA NA", "line 4: .* lacks point 2"),
        ("plane.nts", "30.0 -4.5", "", "line 4: .* has 4 coordinates, not 6"),
        ("plane.txt", "30.0 -4.5", "9999 9999", "line 13: .* lacks point 2"),
        ("plane.txt", "30.0 -4.5\n", "", r"line 12: .* has 2 points, but \[landmarks\] is 3"),
        ("plane-wide.csv", "30.0,-4.5", ",", "line 2: .* lacks point 2"),
        ("plane-wide.csv", "30.0", "30,0", "line 2: .* has 8 cells on line 2, not 7"),
        ("plane-long.csv", "30.0", "#DIV/0!", "line 3: .* lacks point 2"),
        ("plane-long.csv", "30.0", "NaN", "line 3: .* lacks point 2"),
        ("plane-long.csv", "Käfer,2,30.0,-4.5\n", "", "line 2: .* lacks point 2"),
        ("plane-long.csv", "Käfer,2", "Käfer,1", "has point '1' again on line 3"),
    ],
)
def test_one_flawed_specimen_leaves_the_other(read, texts, plane, name, old, new, message):
    landmarks = read(name, texts[name].replace(old, new, 1))
    assert_array_equal(landmarks.specimen("moth"), plane[1])
    assert np.isnan(landmarks.coords[0]).any()
    with pytest.raises(InputError, match=message) as caught:
        landmarks.specimen(0)
    assert "specimen 0 ('Käfer')" in str(caught.value)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plane.tps", "31.5", "3l.5", "line 9: '3l.5' is not a coordinate"),
        ("plane.tps", "31.5", "1e999", "line 9: '1e999' is not a coordinate"),
        ("plane.tps", "LM=3", "LM=three", "line 1: LM= needs a whole number"),
        ("plane.nts", " dim=2", "", "3 points in 2-D or 2 points in 3-D. Set dim="),
        ("plane.nts", "moth", "gipsy moth", "declares 2 labels, but 3 follow"),
        ("plane.nts", "1 2L", "3 2L", "line 2: expected an NTS header"),
        ("plane.txt", "[landmarks]\n3\n", "", r"\[landmarks\] is missing"),
        ("plane.txt", "moth\n", "", r"\[names\] lists 1 specimens"),
        ("plane.txt", "[individuals]\n2", "[individuals]\n3", "holds 6 points, but .* need 9"),
        ("space.fcsv", "LPS", "IJK", "neither LPS nor RAS"),
        ("space.mrk.json", "2.25,", "2.25", "line 11: not valid JSON"),
        ("space.mrk.json", "markups", "shapes", "not a 3D Slicer markups file"),
    ],
)
def test_a_broken_file_is_named(read, texts, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read(name, texts[name].replace(old, new, 1))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1 2B 6 0 DIM=2\na 1 2 3-4 5 6\n7-1 7 8 9.0-1.5 2 3", {}),
        ("1 2B 6 0\na 1 2 3\n-4 5 6\n7-1\n7 8 9 -1.5\n2 3", {"dim": 2}),
        ("1 2E 6 0 dim=2\n1 2 3 -4 5 6 a\n7 8 9\n-1.5 2 3 7-1", {}),
        ("1 2L 6L 0\na\n7-1\nx1 y1 x2 y2 x3 y3\n1 2\n3 -4\n5 6\n7 8\n9 -1.5\n2 3", {}),
    ],
)
def test_nts_layouts(read, text, options):
    landmarks = read("a.nts", text, **options)
    assert landmarks.coords.tolist() == [[[1, 2], [3, -4], [5, 6]], [[7, 8], [9, -1.5], [2, 3]]]
    assert landmarks.names == ("a", "7-1")


def test_nts_list_of_labels_under_b(read, texts, plane):
    assert_array_equal(read("a.nts", texts["plane.nts"].replace("2L", "2B")).coords, plane)


def test_nts_single_shape_with_a_missing_code(read):
    landmarks = read("a.nts", "1 2 3 1 -7\n1 2 3\n-7 -7 -7\n")
    assert_array_equal(landmarks.coords, [[[1, 2, 3], [np.nan] * 3]])


def test_nts_rows_never_borrow_from_each_other(read):
    with pytest.raises(InputError, match="line 2: the row of specimen 0 does not end"):
        read("a.nts", "1 2 4 0\n1 2\n3\n5 6\n7 8 9\n")


def test_morphologika_without_comments_or_names(read, texts, plane):
    text = texts["plane.txt"].replace("'#1\n", "").replace("'#2\n", "")
    landmarks = read("a.txt", text.replace("[names]", "[labelvalues]") + "[wireframe]\n1 2\n")
    assert_array_equal(landmarks.coords, plane)
    assert landmarks.names == ("0", "1")


@pytest.mark.parametrize(
    ("name", "system"), [("space.fcsv", "RAS"), ("space.fcsv", "0"), ("space.mrk.json", "RAS")]
)
def test_slicer_ras_becomes_lps(read, texts, name, system):
    landmarks = read(name, texts[name].replace("LPS", system))
    assert landmarks.specimen("space")[0].tolist() == [-1.5, -2.25, 3]
    assert "changed sign" in landmarks.notes[0]


def test_slicer_runs_and_unplaced_points(read, texts):
    placed, unplaced = {"position": [1, 2, 3]}, {"position": [0, 0, 0], "positionStatus": "missing"}
    markups = [{"controlPoints": [placed]}, {"type": "Curve", "controlPoints": [unplaced, placed]}]
    landmarks = read("a.mrk.json", json.dumps({"markups": markups}))
    assert (landmarks.curves, landmarks.fixed) == ((1, 2), 1)
    assert "lacks point 2" in landmarks.problems[0]
    landmarks = read("a.fcsv", texts["space.fcsv"].replace("F-2,,", "F-2,,,0,0"))
    assert "line 5: specimen 0 ('a') lacks point 2" in landmarks.problems[0]


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_npy(read, plane):
    for array in (plane, np.asfortranarray(plane), plane.astype(">f4")):
        assert_array_equal(read("a.npy", npy(array)).coords, plane, strict=True)
    assert read("a.npy", npy([[-1, -1], [2, 3]])).specimen(0).tolist() == [[-1, -1], [2, 3]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (npy(np.array([{}])), "Pickles are never loaded"),
        (npy(np.ones((2, 5))), r"shape is \(2, 5\)"),
        (npy(np.ones((4, 2)))[:-1], "cut short"),
        (b"1,2\n", "not a .npy file"),
    ],
    ids=["pickle", "transposed", "cut", "text"],
)
def test_npy_refusals(read, data, message):
    with pytest.raises(InputError, match=message):
        read("a.npy", data)


@pytest.mark.parametrize("dim", [2, 3])
def test_written_tps_reads_back_bit_for_bit(tmp_path, dim):
    coords = np.random.default_rng(0).normal(size=(3, 4, dim)) * [[[1e-9]], [[1]], [[1e20]]]
    coords[2, 1] = np.nan
    write_tps(tmp_path / "a.tps", coords, ["Käfer, t=0.5", "a\nLM=1\r1 2\u2028SCALE=9", "nan"])
    landmarks = read_landmarks(tmp_path / "a.tps")
    assert_array_equal(landmarks.coords, coords)
    assert landmarks.names == ("Käfer, t=0.5", "a LM=1 1 2 SCALE=9", "nan")


def test_write_tps_refusals(tmp_path, plane):
    with pytest.raises(InputError, match="1 names for 2 specimens"):
        write_tps(tmp_path / "a.tps", plane, ["a"])
    with pytest.raises(InputError, match=r"not \(3, 2\)"):
        write_tps(tmp_path / "a.tps", plane[0], "abc")
    with pytest.raises(InputError, match="Cannot write"):
        write_tps(tmp_path / "absent" / "a.tps", plane, "ab")
