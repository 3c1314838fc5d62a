"""Series as people save them: dates, gaps, per cent signs, workbooks and data frames."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.series import read_series
from pipeline.inputs.text import keys_under

DAYS = [date(1999, 11, 15), date(1999, 12, 15), date(2000, 2, 15)]


def dated(texts):
    return "date,rate\n" + "".join(f'"{text}",{i}\n' for i, text in enumerate(texts))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y"),
        *(
            "%d %b %Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%d%b%Y",
            "%a, %dth %B %Y",
            "%Y%m%d",
            "%Y年%m月%d日",
        ),
        *("%Y-%m", "%m/%Y", "%YM%m", "%b %Y", "%b-%y", "%Y %b", "%Y%m"),
        *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 12:30", "%m/%d/%Y 3:15 PM", "%Y-%m-%d 00:00:00+01:00"),
    ],
)
def test_monthly_dates_are_twelfths_of_a_year(save, spelling):
    series = read_series(save(dated(day.strftime(spelling) for day in DAYS)), "date", ["rate"])
    assert_allclose(np.diff(series.times), [1 / 12, 2 / 12], rtol=1e-10)
    assert 1999.83 < series.times[0] < 1999.88


@pytest.mark.parametrize(
    ("texts", "keys", "times"),
    [
        (["2020-01-31", "2020-02-29", "2020-04-30"], {"unit": "months"}, [0, 1, 3]),
        (["2019Q4", "2020-Q1", "Q3 2020"], {}, [2019.75, 2020, 2020.5]),
        (["2020-01-01", "2020-01-09"], {}, [2020, 2020 + 8 / 365.25]),
        (["2020-02-01", "2020-03-01"], {"unit": "days"}, [0, 29]),
        (["2020-03-29 01:00+01:00", "2020-03-29 03:00+02:00"], {"unit": "hours"}, [0, 1]),
        (["11:59:30 AM", "12:00:00.5 PM"], {"unit": "seconds"}, [0, 30.5]),
        (["Jan-54", "Jan-69", "Jan-99", "Jan-16"], {}, [1954, 1969, 1999, 2016]),
        (["01/02/2020", "01/03/2020"], {"dates": "dmy", "unit": "days"}, [0, 29]),
        (["01/02/2020", "01/03/2020"], {"dates": "mdy", "unit": "days"}, [0, 1]),
        (["43831", "43862"], {"dates": "serial"}, [2020, 2020 + 1 / 12]),
        (["43831", "43862"], {"dates": "numbers"}, [43831, 43862]),
        (["1960", "1961.5"], {}, [1960, 1961.5]),
    ],
)
def test_times(save, texts, keys, times):
    series = read_series(save(dated(texts)), "date", ["rate"], **keys)
    assert_allclose(series.times, times, rtol=1e-14)
    assert series.labels == tuple(texts)


def test_a_range_of_rows_and_a_scale(save):
    months = pd.date_range("1960-01", "1965-12", freq="MS")
    path = save(dated(months.date))
    series = read_series(path, "DATE", ["Rate"], since=1961, until="1963-12", scale=0.01)
    assert_allclose(series.values[:, 0], np.arange(12, 48) / 100)
    assert (series.places[0], series.notes) == (f"{path}, line 14", ())
    januaries = read_series(path, since="1961-01-01", until=1963, every=12, scale={"rate": 2})
    assert januaries.times.tolist() == [1961, 1962, 1963]
    assert januaries.values.tolist() == [[24], [48], [72]]


def test_gaps_and_codes(save):
    path = save("t,a,b\n1,NA,2\n2,,\n3,.,-999\n,,\n4,#N/A,5\n5,6")
    series = read_series(path, missing=[-999])
    assert_array_equal(series.values.T, [[*[np.nan] * 4, 6], [2, np.nan, np.nan, 5, np.nan]])
    assert "line 4: -999 under 'b' was read as a value" in read_series(path).notes[0]


def test_per_cent_is_a_fraction(save):
    series = read_series(save("t;rate\n1;5,2%\n2;0\n3;-1 %"))
    assert series.values[:, 0].tolist() == [0.052, 0, -0.01]
    assert "'5,2%' is 0.052" in series.notes[0]


def test_order(save):
    newest_first = read_series(save("t,x\n3,30\n2,20\n1,10"))
    assert (newest_first.values[:, 0].tolist(), newest_first.notes) == ([10, 20, 30], ())
    assert "line 4: '2' is earlier" in read_series(save("t,x\n1,10\n3,30\n2,20")).notes[0]


def test_one_of_several_series(save):
    path = save("site,t,x\nA,1,5\nB,1,6\nA,2,7\nB,2,8")
    assert read_series(path, "t", where={"site": "b"}).values.tolist() == [[6], [8]]


def test_every_source_gives_the_same(save):
    rates = [1.234, np.nan, 0.1 + 0.2]
    frame = pd.DataFrame({"date": pd.to_datetime(DAYS), "rate": rates})
    rows = [
        [datetime(*d.timetuple()[:3]), None if r != r else r]
        for d, r in zip(DAYS, rates, strict=True)
    ]
    sources = [
        save(frame.to_csv()),
        save(
            '## from R\n"rate"\n' + frame.to_csv(sep=" ", header=False, index=False, na_rep="NA"),
            "r.txt",
        ),
        save({"About": [["Rates"]], "Data": [["Monthly"], [], ["date", "rate"], *rows]}),
        frame,
        frame.set_index("date")["rate"],
        frame.convert_dtypes(),
        {"date": np.array(DAYS, "datetime64[ns]"), "rate": rates},
    ]
    for source in sources:
        series = read_series(source, "date", ["rate"])
        assert_allclose(series.values[:, 0], rates, rtol=1e-15)
        assert_allclose(np.diff(series.times), [1 / 12, 2 / 12])
    assert read_series({"t": [0, 1], "x": [1, 3], "y": [2, 4]}).values.tolist() == [
        [1, 2],
        [3, 4],
    ]
    assert read_series(np.array([[0, 7], [0.5, 8]])).times.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            dated(["01/01/2020", "01/02/2020"]),
            {},
            "line 3: .* ambiguous. Set series.dates=dmy for 2020-02-01 or series.dates=mdy",
        ),
        (
            dated(["13/01/2020", "01/14/2020"]),
            {},
            "line 3: '01/14/2020' is no date in the order dmy",
        ),
        (dated(["2021-02-28", "2021-02-29"]), {}, "line 3: '2021-02-29' is no date"),
        (dated(["2021-02-28", "soon"]), {}, "line 3: 'soon' is not a date"),
        (dated(["43831", "43862"]), {}, "line 2: .* 2020-01-01. Set series.dates=serial"),
        ("t,x\n1,2\n2,3\n1,4", {}, "line 4: the time '1' repeats that of .*line 2.*series.where="),
        ("t,x\n1,2\n,3\n3,4", {}, "line 3: .* no time"),
        ("t,x\n1,2\n2,-3", {"counts": True}, "line 3: '-3' under 'x' is not a count"),
        ("t,x\n1,2\n2,3.5", {"counts": True}, "line 3: '3.5' under 'x' is not a count"),
        ("t,x\n1,2\n2,inf\n3,4", {}, "line 3: 'inf' is not a number"),
        ("t,x\n1,2%\n2,3", {}, "line 3: '3' has no per cent sign"),
        ("t,x\n1,2%\n2,3%", {"scale": 0.01}, "already divide by 100"),
        ("t,x\n1,2\n2,3,5\n3,4", {}, "line 3: .* 3 cells"),
        ("t x y\n1 2 3\n2 3\n3 4 5", {}, "line 3: .* a gap needs NA"),
        ("t,rate\n1,2\n2,3", {"columns": ["rates"]}, "Did you mean 'rate'"),
        ("t,x\n1,NA\n2,", {"columns": ["x"]}, "'x' holds no values"),
        ("t,x\n1,2\n2,3", {"since": 2}, "has 1 between since and until"),
        ("t,x\n1,2\n2,3", {"until": "1998-12"}, "until must be a number"),
        ("t,x\n", {}, "no rows of data"),
    ],
)
def test_refusals(save, text, keys, message):
    with pytest.raises(InputError, match=message), keys_under("series"):
        read_series(save(text), **keys)


@pytest.mark.parametrize(
    "text",
    ["pop;Year\n9;1960\n7;1961", "n,seen\n9,1960-01-01\n7,1961-01-01", ",n,time (h)\n1,9,0\n2,7,1"],
)
def test_times_are_found_in_a_later_column(save, text):
    series = read_series(save(text))
    assert (np.diff(series.times).tolist(), series.values.tolist()) == ([1], [[9], [7]])
    assert "Set time=" in series.notes[-1]
