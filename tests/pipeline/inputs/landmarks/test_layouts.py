"""CSV files as spreadsheets, R, pandas and NumPy write them."""

import pytest

from pipeline.errors import InputError

ONE = [[[1.5, 2], [4, 3], [9, 6]]]
TWO = [*ONE, [[7.5, 8], [2, 1], [5, 4]]]
WIDE = "{0}1.5,2,4,3,9,6\n{1}7.5,8,2,1,5,4\n"


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n4,3\n9,6",
        "1.5, 2\n4, 3\n9, 6",
        "1,5 2\n4   3\n 9 6",
        "1,5;2\n;\n4;3\n9;6",
        "sep=;\nX (mm);Y (mm)\n1,5;2\n4;3\n9;6",
        '"1,5","2"\n"4","3"\n"9","6"',
        "# x y\n1.5 2\n4 3\n9 6",
        "Wing 12 of 2024\n1.5 2\n4 3\n9 6",
        "y|x\nmm|mm\n2|1.5\n3|4\n6|9\nSource: our lab",
        "tip,1.5,2\nbase,4,3\nfork,9,6",
        "id,x,y\n1,1.5,2\n2,4,3\n3,9,6",
        "landmark,x,y\n10,9,6\n2,4,3\n1,1.5,2",
        " ,Area,Mean,X,Y\n1,0,77,1.5,2\n2,0,78,4,3\n3,0,70,9,6",
        '"x" "y"\n"1" 1.5 2\n"2" 4 3\n"3" 9 6',
        "X,x,y\n1,1.5,2\n2,4,3\n3,9,6",
        ",0,1\n0,1.5,2\n1,4,3\n2,9,6",
        "V1,V2\n1.5,2\n4,3\n9,6",
    ],
)
def test_one_shape(read, text):
    assert read("a.csv", text).coords.tolist() == ONE


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WIDE.format("a,", "b,"), {"dim": 2}),
        ("Wings,,,\n\nID,X1,Y1,X2,Y2,X3,Y3\n" + WIDE.format("a,", ",,,\nb,"), {}),
        ("size,name,1.X,1.Y,2.X,2.Y,3.X,3.Y\n" + WIDE.format("3.3,a,", "4.4,b,"), {}),
        ("Tier,tipX,tipY,baseX,baseY,forkX,forkY\n" + WIDE.format("a,", "b,"), {}),
        (
            "id,x1,y1,x2,y2,x3,y3\n,-,-,-,-,-,-\n"
            + WIDE.format("a,", "b,")
            + "Total,9,10,6,4,14,10",
            {},
        ),
        ("id,x,y,x,y,x,y\n" + WIDE.format("a,", "b,"), {}),
        ("id,x1,x2,x3,y1,y2,y3\na,1.5,4,9,2,3,6\nb,7.5,2,5,8,1,4", {}),
        ("id,x1,y1,x10,y10,x2,y2\na,1.5,2,9,6,4,3\nb,7.5,8,5,4,2,1", {}),
        ("Id,Raw1,Raw2,Raw3,Raw4,Raw5,Raw6\n" + WIDE.format("a,", "b,"), {"dim": 2}),
        ("id,lm,x,y\na,1,1.5,2\nb,3,5,4\nb,1,7.5,8\na,3,9,6\na,2,4,3\nb,2,2,1", {}),
        ("specimen,x,y\na,1.5,2\n,4,3\n,9,6\nspecimen,x,y\nb,7.5,8\n,2,1\n,5,4", {}),
        ("name,id,x,y\na,1,1.5,2\na,2,4,3\na,3,9,6\nb,1,7.5,8\nb,2,2,1\nb,3,5,4", {}),
        ("a,1.5,2\na,4,3\na,9,6\nb,7.5,8\nb,2,1\nb,5,4", {}),
    ],
)
def test_two_specimens(read, text, options):
    landmarks = read("a.csv", text, **options)
    assert landmarks.coords.tolist() == TWO
    assert landmarks.names == ("a", "b")


def test_a_bare_row_needs_no_option_if_only_one_reading_fits(read):
    assert read("a.csv", "9,8,7,6,5,4,3,2\n").coords.shape == (1, 4, 2)
    assert read("a.csv", "9.5,8,7,6,5,4,3,2,1\n").coords.shape == (1, 3, 3)


def test_dim_settles_whether_the_first_column_is_an_id(read):
    wide, narrow = "101,8,7,6,5,4,3,2,1\n", "1,5,6\n2,7,8\n3,9,4\n"
    for text in (wide, narrow):
        with pytest.raises(InputError, match="Set dim=2 or dim=3"):
            read("a.csv", text)
    assert read("a.csv", wide, dim=2).specimen("101")[0].tolist() == [8, 7]
    assert read("a.csv", wide, dim=3).specimen(0)[0].tolist() == [101, 8, 7]
    assert read("a.csv", narrow, dim=2).specimen(0)[0].tolist() == [5, 6]
    assert read("a.csv", narrow, dim=3).specimen(0)[0].tolist() == [1, 5, 6]


@pytest.mark.parametrize(
    ("text", "options", "x"),
    [
        ("1,234;2,5", {}, 1.234),
        ("1.234;2.500", {}, 1.234),
        ("1.234,5;2", {}, 1234.5),
        ("1\u202f234,5;2", {}, 1234.5),
        ('"1,234.5",2', {}, 1234.5),
        ("1,234;2", {"decimal": ","}, 1.234),
        ("1,234;2", {"decimal": "."}, 1234),
        ("1.234;2", {"decimal": ","}, 1234),
    ],
)
def test_decimal_and_thousands_marks(read, text, options, x):
    assert read("a.csv", "x;y\n" * (";" in text) + text, **options).coords[0, 0, 0] == x


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1,234;2", "line 2: the ',' in '1,234' may mark decimals or thousands"),
        ("x;y\n1.234;987", "may mark decimals or thousands"),
        ("x;y\n1.234;2,5", "may mark decimals or thousands"),
        ("x,y\n1,5,2,5\n3,5,4,5", "a decimal comma needs semicolons"),
        (WIDE.format("", ""), "3 points in 2-D or 2 points in 3-D"),
        ("1,1,1.5,2\n1,2,4,3", "which of the 4 columns are coordinates"),
        ("width,height\n1.5,2\n4,3", "which columns are coordinates"),
        ("id,x1,y1,x2\na,1,2,3", "'x2' has no y"),
        ("Tier,x,y\na,1,2\na,3,4\nb,5,6\nb,7,8", "'Tier' may tell specimens apart"),
        ("id,x,y\n1,1,2\n2,3,4\n1,5,6\n2,7,8", "'id' may tell specimens apart"),
        ("landmark,a_x,a_y,b_x,b_y\n1,1,2,3,4", "2 sets of coordinates"),
        ('x,y,note\n1,2,"worn\n3,4,\n5,6,', "line 2: a quotation mark is not closed"),
        ("x,y\n1,2\n3,4 mm\n5,6", "line 3: '4 mm' is not a coordinate"),
        ("1.5x,2y\n4,3\n9,6", "has no y"),
    ],
)
def test_doubt_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read("a.csv", text)


def test_a_missing_first_point_is_not_taken_for_a_header(read):
    assert "line 1: specimen 0 ('a') lacks point 1" in read("a.csv", "NA,NA\n1,2\n3,4").problems[0]


def test_long_specimens_may_share_a_name(read):
    landmarks = read("a.csv", "id,point,x,y\na,1,1,2\na,2,3,4\na,1,5,6\na,2,7,8")
    assert landmarks.names == ("a", "a")
    assert landmarks.specimen(1).tolist() == [[5, 6], [7, 8]]


def test_long_curves(read):
    landmarks = read("a.csv", "curve,point,x,y\neye,1,1,2\neye,2,3,4\nlip,1,5,6")
    assert landmarks.curves == (2, 1)
    assert landmarks.coords.tolist() == [[[1, 2], [3, 4], [5, 6]]]
