"""How `from_long` turns times into steps."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jbgp

pytestmark = pytest.mark.quick
DAYS = pd.date_range("2023-12-27", periods=12)
MONTHS = pd.date_range("2023-07", periods=12, freq="MS")
WEEKS = pd.date_range("2020-11-16", periods=12, freq="7D")
QUARTERS = pd.period_range("2022Q3", periods=12, freq="Q")
PARIS = pd.date_range("2024-03-25 09:00", periods=12, tz="Europe/Paris")
STAGES = ["screen", "base", *(f"visit {letter}" for letter in "jihgfedcba")]


def table(times, units=1):
    """The response counts the steps, so Y shows where each row went."""
    size = len(times)
    one = pd.DataFrame({"time": times, "y": np.arange(size)})
    return pd.concat([one.assign(unit=unit, x=unit) for unit in range(units)], ignore_index=True)[::-1]


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def steps(frame, **options):
    return jbgp.from_long(frame, **options)[1][0]


SPELLINGS = ["%Y%m%d", "%Y%j", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%A, %B %d, %Y", "%d-%b-%y", "%m/%d/%y"]
TIMES = [
    *(DAYS.strftime(form) for form in [*SPELLINGS, "%Y%m%dT%H%M", "%d/%m/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%SZ"]),
    *(MONTHS.strftime(form) for form in ["%Y%m", "%Y%m%d", "%Y-%m", "%m/%Y", "%b %Y", "%YM%m"]),
    *(WEEKS.strftime(form) for form in ["%G%V", "%G-W%V"]),
    *(QUARTERS.strftime(form) for form in ["%Y%q", "Q%q %Y"]),
    *(pd.period_range("2023-11-20", periods=12, freq=freq) for freq in "hDWMQY"),
    *(pd.date_range("2023-11-20", periods=12, freq=freq) for freq in ["B", "BME", "BMS", "QE", "28D", "WOM-1MON"]),
    pd.bdate_range("2023-11-20", periods=24, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    pd.date_range("2023-12-31 18:00", periods=12, freq="h").strftime("%Y%m%d%H"),
    pd.date_range("2024-10-27", periods=12, freq="30min", tz="Europe/Paris"),
    PARIS,
    PARIS.tz_convert("UTC"),
    pd.to_timedelta(6 * np.arange(12), "h"),
    [f"{hour}:30" for hour in range(5, 17)],
    [f"week {number}" for number in range(12)],
    np.cumsum(np.full(12, 0.1)),
]


@pytest.mark.parametrize("times", TIMES, ids=lambda times: f"{times[0]} {times[1]}")
def test_consecutive_times_are_consecutive_steps(times):
    text, expected = table(times).to_csv(index=False), np.arange(len(times))
    for frame in (table(times), pd.read_csv(io.StringIO(text)), pl.read_csv(io.StringIO(text))):
        assert_array_equal(steps(frame), expected)
    assert_array_equal(steps(table(times).query("y >= 3"), start=times[0]), np.where(expected < 3, np.nan, expected))


def test_ordered_categories_are_steps_from_the_first():
    expected = np.where(np.isin(range(12), [0, 5]), np.nan, range(12))
    frame = table(STAGES).query("y not in (0, 5)")
    ordered = frame.assign(time=pd.Categorical(frame.time, STAGES, ordered=True))
    enum = pl.DataFrame(frame.to_dict("list")).cast({"time": pl.Enum(STAGES)})
    assert_array_equal([steps(ordered), steps(enum)], [expected] * 2)
    assert_array_equal(steps(ordered, start="base"), expected[1:])
    with pytest.raises(ValueError, match="ordered category"):
        steps(frame)


@given(st.dates(datetime.date(1950, 1, 1), datetime.date(2060, 1, 1)), st.sampled_from(SPELLINGS[:-2]), st.data())
def test_a_date_is_read_rightly_or_refused(first, form, data):
    times = pd.date_range(first, periods=data.draw(st.integers(2, 40)))
    try:
        assert_array_equal(steps(through_csv(table(times.strftime(form)))), range(len(times)))
    except ValueError as error:
        assert "ambiguous" in str(error) and times.day.max() <= 12


@pytest.mark.parametrize(
    ("times", "start", "every"),
    [
        ([5, 7, 9], 1, 2),
        ([202401, 202402, 202403], "2023-11", 1),
        (MONTHS[2:5] + pd.offsets.MonthEnd(), "2023-07", "month"),
        (MONTHS[2:5], datetime.date(2023, 7, 1), pd.DateOffset(months=1)),
        (WEEKS[2:5] + pd.Timedelta(hours=20), np.datetime64("2020-11-16"), "1W"),
        (pd.date_range("2024-05", periods=3, freq="BMS"), "2024-03-01", pd.offsets.CustomBusinessMonthBegin()),
        (pd.date_range("2024-05", periods=3, freq="BME"), "2024-03-29", pd.offsets.CustomBusinessMonthEnd()),
        (WEEKS[2:5], WEEKS[0], datetime.timedelta(days=7)),
        (pd.to_datetime(["2024-01-08", "2024-01-09", "2024-01-10"]), "2024-01-04", "B"),
        (pd.date_range("2024-06-01 02:00", periods=3, freq="h", tz="Asia/Tokyo"), "2024-06-01", np.timedelta64(1, "h")),
    ],
)
def test_start_and_every_set_the_grid(times, start, every):
    assert_array_equal(steps(table(times), start=start, every=every), [np.nan, np.nan, 0, 1, 2])


def test_weekends_and_holidays_can_be_stated():
    times = pd.to_datetime(["2023-12-21", "2023-12-22", "2023-12-26", "2023-12-27"])
    with pytest.warns(jbgp.JbgpWarning, match="no row for 1 of its steps.*'2023-12-22' and '2023-12-26'.*business day"):
        assert_array_equal(steps(table(times)), [0, 1, np.nan, 2, 3])
    assert_array_equal(steps(table(times), every="1 business day"), [0, 1, np.nan, 2, 3])
    assert len(steps(table(times), every="1 day")) == 7
    for every in (np.busdaycalendar(holidays=["2023-12-25"]), pd.offsets.CustomBusinessDay(holidays=["2023-12-25"])):
        assert_array_equal(steps(table(times), every=every), range(4))


@pytest.mark.parametrize(
    ("times", "shift", "every"),
    [
        (WEEKS, pd.Timedelta(days=1), "'7 days'"),
        (WEEKS, pd.Timedelta(days=-1), "'7 days'"),
        (MONTHS, pd.Timedelta(days=-1), "'1 month'"),
        (DAYS, pd.Timedelta(minutes=5), "'1 day'"),
        (10 * np.arange(12), 2, "10"),
    ],
)
@pytest.mark.parametrize("row", [0, 5])
def test_one_visit_off_schedule_is_named_with_a_remedy_that_works(times, shift, every, row):
    frame = table(times, units=10)
    frame.loc[row, "time"] += shift
    culprit = str(frame.time[row]).removesuffix(" 00:00:00")
    with pytest.warns(jbgp.JbgpWarning, match=f"mostly empty.*'{culprit}' is off.*every={every}"):
        jbgp.from_long(frame)
    assert_array_equal(jbgp.from_long(frame, every=eval(every))[1], np.tile(range(12), (10, 1)))


@pytest.mark.parametrize("every", [None, "1 day"])
def test_a_mistyped_year_is_named(every):
    frame = table(DAYS, units=3)
    frame.loc[11, "time"] = pd.Timestamp("2025-01-07")
    with pytest.warns(jbgp.JbgpWarning, match="nothing lies between '2024-01-07' and '2025-01-07'"):
        jbgp.from_long(frame, every=every)


@given(st.dates(datetime.date(1990, 1, 1), datetime.date(2050, 1, 1)), st.sampled_from(["SUN", "MON"]), st.booleans())
def test_numbered_weeks_are_consecutive_in_either_calendar(first, week_start, as_text):
    middles = pd.date_range(first, periods=400, freq=f"W-{week_start}") + pd.Timedelta(days=3)
    numbered = zip(middles.year, (middles.day_of_year - 1) // 7 + 1, strict=True)
    labels = [f"{year}-W{week:02}" if as_text else 100 * year + week for year, week in numbered]
    assert_array_equal(steps(table(labels)), range(400))


def test_week_numbers_of_no_calendar_do_not_insert_steps_in_silence():
    with pytest.warns(jbgp.JbgpWarning, match="no row for 47 of its steps.*'202253' and '202301'"):
        jbgp.from_long(table([*range(202201, 202254), *range(202301, 202354)]))


@pytest.mark.parametrize(("days", "decimals"), [(7, 2), (7, 3), (7, 4), (1, 3), (365.25 / 12, 2), (365.25 / 12, 3)])
def test_rounded_decimal_years_give_one_step_each(days, decimals):
    years = (2019.3 + np.arange(80) * days / 365.25).round(decimals)
    assert_array_equal(steps(table(years)), range(80))
    assert_array_equal(steps(table(years).query("y >= 9"), start=years[0])[9:], range(9, 80))
    with pytest.warns(jbgp.JbgpWarning, match="no row for 2 of its steps") as caught:
        found = steps(table(years).query("y not in (30, 50)"))
    assert_array_equal(found, np.where(np.isin(range(80), (30, 50)), np.nan, range(80)))
    every = float(re.search(r"every=([\d.]*\d)", str(caught[0].message))[1])
    assert_array_equal(steps(table(years).query("y not in (30, 50)"), every=every), found)


def test_a_missing_tenth_is_not_taken_for_rounding():
    with pytest.warns(jbgp.JbgpWarning, match="no row for 1 of its steps"):
        assert len(steps(table(np.arange(12) / 10).query("y != 6"))) == 12


WEEKS_IN_YEARS = pd.date_range("2019-01-07", periods=300, freq="7D")
DAYS_OF_MONTHS = (pd.date_range("2019-01", periods=120, freq="MS") - pd.Timestamp("2019-01")).days


@pytest.mark.parametrize(
    "times", [WEEKS_IN_YEARS.year + WEEKS_IN_YEARS.day_of_year / (365 + WEEKS_IN_YEARS.is_leap_year), DAYS_OF_MONTHS]
)
def test_the_advised_spacing_does_not_drift_off_the_times(times):
    with pytest.raises(ValueError, match="not evenly spaced") as caught:
        jbgp.from_long(table(times))
    every = float(re.search(r"every=([\d.]*\d)", str(caught.value))[1])
    assert_array_equal(steps(table(times), every=every), range(len(times)))


def test_rows_far_from_a_stated_grid_are_named():
    with pytest.warns(jbgp.JbgpWarning, match="'24', over a quarter"):
        assert_array_equal(steps(table([0, 10, 24, 30]), every=10), range(4))


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01.02.2024", "02.02.2024"], {}, "may be 01 February 2024 or 02 January 2024"),
        (["2024-01-01", "2024-01-02", "total"], {}, "'total' among its times"),
        ([0, 7, 14, 23, 28], {}, "not evenly spaced, because of '23'.*every=7"),
        ([3, 4, 5], {"start": 4}, "start=4 is after '3'"),
        ([3, 5, 7], {"start": 0}, "whole number of steps.*every="),
        ([3], {"start": 0}, "whole number of steps.*every="),
        ([3, 4, 5], {"start": "2024-01-01"}, "start='2024-01-01' cannot be read"),
        (DAYS, {"start": 1}, "start=1 cannot be read"),
        (DAYS, {"every": 7}, "holds dates.*'7 days'"),
        (DAYS, {"every": "1m"}, "every='1m' is not the length"),
        (DAYS, {"every": pd.offsets.CustomBusinessHour()}, "is not the length"),
        (DAYS, {"every": "B"}, "2023-12-31, which is no business day|2023-12-30, which is no business day"),
        ([1, 2, 3], {"every": "7D"}, "holds numbers"),
        ([1, 2, 3], {"every": 0}, "every=0"),
        ([0, 1, 10], {"every": 10}, "more than one row.*shorter every="),
    ],
)
def test_faults_are_named(times, options, message):
    with pytest.raises(ValueError, match=message):
        jbgp.from_long(table(times), **options)
