"""Which columns hold a series' times, and what their cells mean."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pipeline.errors import InputError
from pipeline.inputs.series import read_series

VALUES = [2.5, 2.75, 2.25, 3.5, 3.25]
DAYS, HOURS = {"unit": "days"}, {"unit": "hours"}


def table(names, rows):
    """Rows parted by `|`, each with a value after it."""
    lines = [f"{row},{value}" for row, value in zip(rows.split("|"), VALUES, strict=False)]
    return "\n".join([f"{names},x"] * bool(names) + lines)


def check(series, times, note=None):
    assert_allclose(series.times, times, rtol=1e-12)
    assert series.values.tolist() == [[value] for value in VALUES[: len(times)]]
    assert re.search(note, " ".join(series.notes)) if note else not series.notes


@pytest.mark.parametrize(
    ("names", "rows", "keys", "times", "note"),
    [
        ("year,month,day", "2015,12,31|2016,1,1|2016,1,4", DAYS, [0, 1, 4], None),
        ("Day,Month,Year", "5,Mar,2016|5,April,2016", DAYS, [0, 31], None),
        ("year,month", "2015.0,4.0|2015.0,7.0", {}, [2015.25, 2015.5], None),
        ("yr,mon", "2015,4|2016,7", {}, [2015.25, 2016.5], r"'yr' \+ 'mon'"),
        ("year,quarter", "2015,Q4|2016,Q1|2016,Q3", {}, [2015.75, 2016, 2016.5], None),
        ("year,week", "2015,52|2015,53|2016,2", {"unit": "weeks"}, [0, 1, 3], None),
        ("YY,MM,DD,hh,mm", "2015,2,28,23,30|2015,3,1,0,15", HOURS, [0, 0.75], None),
        ("Year,DoY,Hour", "2016,366,23.5|2017,1,0|2017,1,0.5", HOURS, [0, 0.5, 1], None),
        ("year,day,hhmm", "2016,9,2330|2016,9,2400|2016,10,30", HOURS, [0, 0.5, 1], "'hhmm'"),
        ("date,time", "2016-05-01,09:00|2016-05-01,9:30 PM", HOURS, [0, 12.5], None),
        ("date,hour", "2016-05-01,23|2016-05-01,24|2016-05-02,2", HOURS, [0, 1, 3], None),
        ("day,hour", "0,6|0,18|1,6", HOURS, [6, 18, 30], r"'day' \+ 'hour'"),
        ("", "2015,4,1|2015,5,2", DAYS | {"time": [0, 1, 2]}, [0, 31], None),
        ("date,c", "42491,06:00|42491,12:00", HOURS | {"dates": "serial"}, [0, 6], None),
        ("year,month", "2015,7|2016,7", {"columns": ["x"]}, [2015, 2016], None),
        ("date,h", "2016-05-01,3|2016-05-02,9", DAYS | {"columns": ["x"]}, [0, 1], None),
        ("year,month", "2015,4|2016,7", {"time": "year", "columns": ["x"]}, [2015, 2016], "alone"),
        ("year,month", "2015,4|2016,7", {"time": ["year"], "columns": ["x"]}, [2015, 2016], None),
        ("year,season", "2015,spring|2016,fall", {}, [2015, 2016], "not from 'season'"),
        ("date,tz", "2016-03-27 01:00,CET|2016-03-27 03:00,CEST", HOURS, [0, 1], "zone"),
        ("date,tz", "2016-03-27 01:00,A|2016-03-27 03:00,B", HOURS, [0, 2], "not allowed for"),
    ],
)
def test_a_time_in_several_columns(save, names, rows, keys, times, note):
    check(read_series(save(table(names, rows)), **keys), times, note)


@pytest.mark.parametrize(
    ("names", "rows", "times", "note"),
    [
        (",yr", "1,1901|2,1902|3,1907", [1901, 1902, 1907], "from 'yr'"),
        (",load", "1,3|2,7|3,9", [1, 2, 3], "column 0, not from 'load'"),
        ("T,elapsed", "21,0|22,5|23,15", [0, 5, 15], "'elapsed', not from 'T'"),
        ("depth,age", "1.5,3|2,7|3,9", [1.5, 2, 3], "'depth', not from 'age'"),
        ("plot,dpi", "a,1|a,4|a,6", [1, 4, 6], "from 'dpi'"),
        ("T", "0|5|15", [0, 5, 15], None),
        ("step", "0|5|15", [0, 5, 15], None),
    ],
)
def test_a_doubtful_column_of_times_is_told(save, names, rows, times, note):
    check(read_series(save(table(names, rows)), columns=["x"]), times, note)


@pytest.mark.parametrize("name", ["size", "day"])
def test_a_measured_column_is_not_the_time(save, name):
    path = save(f"{name},age\n2.5,0\n2.75,9")
    check(read_series(path, columns=[name]), [0, 9], "from 'age'")


@pytest.mark.parametrize(
    ("name", "rows", "keys", "times", "note"),
    [
        ("Year", "201512|201601", {}, [201512, 201601], "may be dates.*dates=yyyymm "),
        ("Year", "201512|201601", {"unit": "months"}, [0, 1], "read as dates"),
        ("Date", "2015.1|2015.12|2016.01", {}, [2015.1, 2015.12, 2016.01], r"dates=yyyy\.mm "),
        ("t", "2015.1|2016.01", {"dates": "yyyy.mm"}, [2015.75, 2016], None),
        ("t", "2015.3|2015.4|2016.1", {}, [2015.3, 2015.4, 2016.1], r"dates=yyyy\.q "),
        ("date", "2016366|2017002", DAYS, [0, 2], "yyyyddd"),
        ("week", "201552|201553|201601", {"unit": "weeks"}, [0, 1, 2], "yyyyww"),
        ("stamp", "201602282330|201602290100", HOURS, [0, 1.5], "yyyymmddhhmm"),
        ("t", "280216|10316", DAYS | {"dates": "dmy"}, [0, 2], None),
        ("time", "0845|0915", HOURS, [0, 0.5], "read as clock times"),
        ("time", "1140|1200|1220", {}, [1140, 1200, 1220], "may be clock times"),
        ("time", "845|915", HOURS | {"dates": "hhmm"}, [0, 0.5], None),
        ("year", "1950|1955|2000|2005", {}, [1950, 1955, 2000, 2005], None),
        ("time", "0|15|30|45|100", {}, [0, 15, 30, 45, 100], None),
        ("time", "42491|42493", DAYS, [42491, 42493], "no effect.*dates=serial for 2016-05-01"),
        ("time", "42491|42493", DAYS | {"dates": "numbers"}, [42491, 42493], None),
        ("time", "1462060800|1462064400", HOURS, [1462060800, 1462064400], "dates=unix"),
        ("time", "1462060800000|1462064400000", HOURS | {"dates": "unix"}, [0, 1], None),
        ("date", "1-Jan-66|1-Jan-68", {}, [2066, 2068], "future. Set century=1900"),
        ("date", "1-Jan-99|1-Jan-01", {"century": 1800}, [1899, 1901], None),
        ("date", "Jan-01|Jan-02", {}, [2001, 2002], "may be a day"),
        ("season", "2004-05|2005-06", {}, [2004, 2005], "spans of years"),
        ("season", "1999/2000|2001/2002", {}, [1999, 2001], None),
        ("date", "2004-05|2005-06", {"dates": "ymd", "unit": "months"}, [0, 13], None),
        ("date", "16/05/01|16/05/02", DAYS, [0, 365], "dates=ymd for 2016-05-01"),
        ("date", "98/05/01|98/05/02", DAYS, [0, 1], None),
        ("date", "13/05/16|14/05/16", DAYS, [0, 1], None),
        ("date", "2016-05-01 24:00|2016-05-02 01:00", HOURS, [0, 1], None),
        ("date", "2015-W53|2016W01|2016-W01-3", DAYS, [0, 7, 9], None),
        ("date", "2016-366|2017-002", DAYS, [0, 2], None),
        ("date", "20160501T2300|20160502T0100", HOURS, [0, 2], None),
        ("date", "Sun May  1 23:00:00 2016|02MAY2016:01:00:00", HOURS, [0, 2], None),
        ("date", "2016-03-13 01:00 PST|2016-03-13 03:00 PDT", HOURS, [0, 1], None),
        ("time", "23:00:00|25:30:00", HOURS, [23, 25.5], None),
    ],
)
def test_times_with_a_second_reading(save, name, rows, keys, times, note):
    check(read_series(save(table(name, rows)), **keys), times, note)


def test_dates_that_a_spreadsheet_swapped(save):
    days = [datetime(2016, 11, 5), datetime(2016, 12, 5), "13/05/2016"]
    path = save({"Sheet": [["date", "x"], *zip(days, VALUES, strict=False)]})
    check(read_series(path, unit="days"), [0, 1, 2], "swapped the day and month")


def test_months_across(save):
    path = save("Year,Jan,Feb,Mar,Annual\n2015,,2.5,2.75,9\n2016,2.25,*,,9")
    series = read_series(path, missing=["*"], until="2016-01")
    check(series, 2015 + np.array([1, 2, 12]) / 12, "without 'Annual'")
    assert read_series(path, columns=["Annual"]).times.tolist() == [2015, 2016]
    quarters = save("Year,Q1,Q2,Q3,Q4\n2015,,,2.5,2.75\n2016,2.25,,,")
    check(read_series(quarters), [2015.5, 2015.75, 2016])


@pytest.mark.parametrize(
    ("index", "keys", "times", "note"),
    [
        ([1901, 1902, 1907], {}, [1901, 1902, 1907], None),
        (pd.to_timedelta([1, 1.5, 30], "h"), HOURS, [1, 1.5, 30], None),
        (pd.to_timedelta([0, 12, 48], "h"), {}, [0, 0.5, 2], "durations, counted in days"),
        (pd.period_range("2015-12-21", periods=3, freq="W"), DAYS, [0, 7, 14], None),
        (
            pd.MultiIndex.from_product([[2015], [1, 4, 7]], names=["year", "month"]),
            {},
            [2015, 2015.25, 2015.5],
            None,
        ),
    ],
)
def test_the_index_of_a_frame(index, keys, times, note):
    frame = pd.DataFrame({"x": VALUES[:3], "y": [7, 9, 8]}, index)
    check(read_series(frame, columns=["x"], **keys), times, note)


def test_an_index_yields_to_a_column_of_times():
    check(read_series(pd.DataFrame({"t": [0, 4], "x": VALUES[:2]}, [1901, 1902])), [0, 4])


@pytest.mark.parametrize(("other", "name"), [(("y", "A"), "x"), (("x", "B"), "x A")])
def test_names_on_two_levels(save, other, name):
    days = pd.date_range("2016-05-01", periods=2, name="Date")
    frame = pd.DataFrame({("x", "A"): VALUES[:2], other: [7, 8]}, days)
    frame.columns.names = ["Price", "Ticker"]
    for source in (frame, save(frame.to_csv())):
        check(read_series(source, "Date", [name], unit="days"), [0, 1])


@pytest.mark.parametrize(
    ("names", "rows", "keys", "message"),
    [
        ("year,month,day", "2015,2,28|2015,2,29", {}, "line 3: '2015 2 29' is no date"),
        ("month,day", "2,27|2,28", {"time": ["month", "day"]}, "cannot be joined"),
        ("date,c", "2016-05-01,09:00|2016-05-02,noon", {"time": [0, 1]}, "not a time of day"),
        ("t", "2015001|2015366", {"dates": "yyyyddd"}, "line 3: '2015366' is no date"),
        ("t", "201501|201513", {"dates": "yyyymm"}, "line 3: .* not written as yyyymm"),
        ("t", "1|2", {"dates": "iso"}, "dates must be"),
        ("t", "1|1", {"noisy": True}, "every row has the time '1'"),
        ("t", "1|1|2", {"replicates": True}, "Replicates need noise"),
        ("t", "1|1|2", {"noisy": True, "replicates": False}, "repeats"),
        ("t,site", "1,a|1,b|2,a", {"noisy": True}, "differ under 'site'.*replicates=true"),
    ],
)
def test_refusals(save, names, rows, keys, message):
    with pytest.raises(InputError, match=message):
        read_series(save(table(names, rows)), **keys)


def test_replicates(save):
    check(read_series(save(table("t", "0|0|1")), noisy=True), [0, 0, 1], "read as replicates")
    path = save(table("t,site", "0,a|0,b|1,a|2,a|2,b"))
    check(read_series(path, noisy=True, replicates=True), [0, 0, 1, 2, 2])
    assert read_series(path, noisy=True, replicates=True, every=2).times.tolist() == [0, 0, 2, 2]


def test_until_a_year_of_decimal_years(save):
    rows = "1950.5|1951|1951.75|1952"
    check(read_series(save(table("year", rows)), until=1951), [1950.5, 1951, 1951.75])
    check(read_series(save(table("t", rows)), until=1951), [1950.5, 1951], "rest of 1951")
