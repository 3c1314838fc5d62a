"""The one reader of tables, and the end points that are read through it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.points import read_points
from pipeline.inputs.table import read_table

CLEAN = "name,size\nKäfer 12,1234.5\nmoth,-2\nfly,0.25\n"


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (CLEAN, [2, 3, 4]),
        (CLEAN.replace("\n", "\r"), [2, 3, 4]),
        (CLEAN.replace("\n", "\r\r\n"), [2, 3, 4]),
        (CLEAN.replace(",", "\r,"), [2, 3, 4]),
        (CLEAN.replace(",", "\t").encode("utf-16"), [2, 3, 4]),
        (CLEAN.replace("ä", "a\u0308").replace(" ", "\xa0"), [2, 3, 4]),
        (CLEAN.encode() + b"# \xe9t\xe9", [2, 3, 4]),
        (f"```csv\n{CLEAN}```", [3, 4, 5]),
        (f'Insects, spring\n\n# by "us\n{CLEAN},\nSource: our lab', [5, 6, 7]),
        ("sep=;\nname;size\n;(mm)\nKäfer 12;1.234,5\n\nmoth;−2\nfly;0,25\nTotal;9", [4, 6, 7]),
        ('name, size,\n"Käfer 12", "$1,234.50",\nmoth, -2.,\n// wings\nfly, 2.5E-1,', [2, 3, 5]),
        ('# name size\n"Käfer 12"  1234.5\nmoth\t-2 # worn\n fly .25', [2, 3, 4]),
        ('"size"\n"Käfer 12" 1234.5\n"moth" -2\n"fly" 0.25', [2, 3, 4]),
        (CLEAN.removeprefix("name"), [2, 3, 4]),
        (
            {"Sheet": [[], ["name", "size"], ["Käfer 12", 1234.5], ["moth", "-2"], ["fly", 0.25]]},
            [3, 4, 5],
        ),
    ],
)
def test_the_way_of_saving_does_not_matter(save, content, lines):
    table = read_table(save(content), lambda row: "size" in row.cells)
    assert table.texts(0) == ["Käfer 12", "moth", "fly"]
    assert table.numbers([table.column("Size")]).tolist() == [[1234.5], [-2], [0.25]]
    assert [row.line for row in table.rows] == lines


@pytest.mark.parametrize(
    ("text", "keys", "names", "first"),
    [
        ("2019,2020\n1,2", {"header": True}, ["2019", "2020"], ["1", "2"]),
        ("7,8\n2019,2020\n1,2", {"header": 2}, ["2019", "2020"], ["1", "2"]),
        ("0,1\n1.5,2.5", {"header": False}, ["0", "1"], ["0", "1"]),
        ("a:b\n1:2", {"separator": ":"}, ["a", "b"], ["1", "2"]),
        ("x\n1,5\n2,5", {"decimal": ","}, ["x"], ["1,5"]),
        ("100,5 200,5\n300,5 400,5", {}, ["0", "1"], ["100,5", "200,5"]),
        ("when,x\n2020-01-01 12:00,5", {}, ["when", "x"], ["2020-01-01 12:00", "5"]),
    ],
)
def test_headers_and_separators(save, text, keys, names, first):
    table = read_table(save(text), **keys)
    assert (table.names, table.rows[0].cells) == (names, first)


def test_other_numbers_settle_a_decimal_mark(save):
    assert read_table(save("a;b\n1,234;0,5")).numbers([0]).tolist() == [[1.234]]
    assert read_table(save("a;b\n1,234;1,234,567")).numbers([0]).tolist() == [[1234]]


@pytest.mark.parametrize(
    "text",
    [
        "Ends\r\nx;y\r\n\r\n1,5;2,5\r\n-3,5;4,5",
        "0,1\n1.5,2.5\n-3.5,4.5",
        ",0,1\n7,1.5,2.5\n3,-3.5,4.5",
        "0,1.5,2.5\n1,-3.5,4.5",
        '"V1" "V2"\n"1" 1.5 2.5\n"2" -3.5 4.5',
        "name,a,b\nant,1.5,2.5\nbee,-3.5,4.5",
        "weight,y,x\n0.3,2.5,1.5\n0.7,4.5,-3.5",
        "2\n1.5 2.5\n-3.5 4.5",
    ],
)
def test_end_points(save, text):
    assert_array_equal(read_points(save(text), 2), [[1.5, 2.5], [-3.5, 4.5]])


def test_keys_and_notes_of_end_points(save, tmp_path):
    assert read_points(save("1,500;2,500\n3,500;4,500"), 2, decimal=",")[0].tolist() == [1.5, 2.5]
    assert read_points(save("a,b,c\n5,2,3\n4,5,6"), 2, columns=["c", "a"])[0].tolist() == [3, 5]
    assert len(read_points(save("0,1\n10,20\n30,40"), 2, notes := [])) == 3
    assert "may be data or a header" in notes[0]
    np.save(tmp_path / "a.npy", [1, 2])
    assert read_points(tmp_path / "a.npy", 1).tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1,500;2,500\n3,500;4,500", "line 2: .* Set decimal="),
        ("x,y,z\n5,2,3\n4,5,6", "'x', 'y', 'z'. Set columns="),
        (",x\n0,1.5\n1,2.5", "needs 2 numbers"),
        ("1,2\n3", "line 2: a point needs 2"),
        ("1,2\n3,NA", "line 2: .* missing"),
        ("1,2\n3,4,5", "line 2: a point needs 2"),
        ("1,2\n1,2", "two different points"),
    ],
)
def test_refused_end_points(save, text, message):
    with pytest.raises(InputError, match=message):
        read_points(save(text), 2)
