"""Time as people write it."""

import numpy as np
import pytest

from gradnet_core import InputError
from gradnet_platform import read_series

DAY = 86_400
SPELT = [
    ("20240131|20240201", DAY),
    ("20240131235959|20240201000000", 1),
    ("20240131T2359|20240201T0000", 60),
    ("202312|202401", 31 * DAY),
    ("31.01.2024|01.02.2024", DAY),
    ("31/01/2024 23:30|01/02/2024 00:00", 1800),
    ("1/31/2024 11:59:59 PM|2/1/2024 12:00:00 AM", 1),
    ("1/31/24|2/1/24", DAY),
    ("2024/1/31|2024/2/1", DAY),
    ("31-Jan-24|01-Feb-24", DAY),
    ("Jan 31, 2024|February 1st, 2024", DAY),
    ("Wed Jan 31 23:59:59 2024|Thu Feb  1 00:00:00 2024", 1),
    ("2024-01|2024-02", 31 * DAY),
    ("2023Q4|2024Q1", 92 * DAY),
    ("2024-03-31T01:59:59+01:00|2024-03-31T03:00:00+02:00", 1),
    ("2024-01-31 23:59:59 UTC|2024-02-01 01:00:00 +0100", 1),
    ("01/02/2024 10:00|01/02/2024 10:01", 60),
    ("9:59:59,5|10:00:00", 0.5),
    ("23:59:59|24:00:01", 2),
    ("00:59.5|01:00.0", 0.5),
    ("0 days 23:59:59|1 days 00:00:00", 1),
]


@pytest.mark.parametrize(("cells", "step"), SPELT)
def test_dates_with_one_reading_become_seconds(save, cells, step):
    text = "time;a\n" + "".join(f"{cell};1\n" for cell in cells.split("|"))
    assert read_series(save(text)).times.tolist() == [0, step]


LAID_OUT = {
    "a unit in the name": ("Timestamp_ms,a,b\n0,1,2\n5,3,4", {}, 5),
    "a unit alone": ("a,b,t [s]\n1,2,0\n3,4,0.5\n", {}, 0.5),
    "elapsed": ("a,elapsed_sec,b\n1,0,2\n3,0.5,4", {}, 0.5),
    "date and time": ("Date,Time,a,b\n31.01.2024,23:59,1,2\n01.02.2024,00:00,3,4", {}, 60),
    "parts": ("Year Month Day hh a b\n2024 1 31 23 1 2\n2024 2 1 0 3 4", {}, 3600),
    "a month's name": ("Year,Month,a,b\n2024,Jan,1,2\n2024,Feb,3,4", {}, 31 * DAY),
    "day of the year": ("year,doy,a,b\n2023,365,1,2\n2024,1,3,4", {}, DAY),
    "date and hour": ("date,hour,a,b\n2024-01-31,23,1,2\n2024-02-01,0,3,4", {}, 3600),
    "a counter beside": ("Sample,time,a,b\n1,0,1,2\n2,0.5,3,4", {}, 0.5),
    "two clocks": ("time,datetime,a,b\n0,2024-01-31 10:00,1,2\n7,2024-01-31 10:01,3,4", {}, 7),
    "dates under any name": ("a,when,b\n1,2024-01-31,2\n3,2024-02-01,4", {}, DAY),
    "units": ("time,a,b\ns,rad,1/s\n0,1,2\n1,3,4", {}, 1),
    "no units": ("Year,Month,Day,a,b\n-,-,-,-,-\n2024,1,31,1,2\n2024,2,1,3,4", {}, DAY),
    "units of dates": ("date,a,b\nUTC,°C,°C\n2024-01-31,1,2\n2024-02-01,3,4", {}, DAY),
    "a stated order": (
        "time,a,b\n01/02/24,1,2\n02/02/24,3,4",
        {"time_format": "%m/%d/%y"},
        31 * DAY,
    ),
    "stated minutes": ("time,a,b\n59:59,1,2\n60:00,3,4", {"time_format": "%M:%S"}, 1),
    "minutes by the header": ("time (hh:mm),a,b\n00:59,1,2\n01:00,3,4", {}, 60),
    "stated numbers": ("time,a,b\n20240131,1,2\n20240201,3,4", {"time_format": "number"}, 70),
    "long": ("time,node,value\n0,a,1\n0,b,2\n1,a,3\n1,b,4", {}, 1),
    "long by node": ("who,phase,t\na,1,0\na,3,2\nb,2,0\nb,4,2", {}, 2),
    "long with two values": ("time,id,x,v\n0,a,1,0\n0,b,2,0\n1,a,3,0\n1,b,4,0", {"value": "x"}, 1),
    "one trial": ("trial,time,a,b\n1,0,9,9\n2,0,1,2\n2,1,3,4", {"where": {"trial": 2}}, 1),
}


@pytest.mark.parametrize("case", LAID_OUT)
def test_a_column_of_time_is_never_a_node(save, case):
    content, options, step = LAID_OUT[case]
    series = read_series(save(content), **options)
    assert (series.nodes, np.diff(series.times).tolist()) == (["a", "b"], [step])
    assert series.values.tolist() == [[1, 2], [3, 4]]


def test_a_row_that_a_long_table_lacks_is_a_missing_value(save):
    series = read_series(save("time,sensor,phase\n0,7,1\n1,8,2\n2,7,3"))
    assert series.nodes == ["7", "8"]
    assert np.array_equal(series.values, [[1, np.nan], [np.nan, 2], [3, np.nan]], equal_nan=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,a\n00:58,1\n00:59,2", "`time_format` to '%H:%M' or '%M:%S'"),
        ("time,a\n1.2.2024 10:00,1\n2.2.2024 10:00,2", "'%d.%m.%Y %H:%M' or '%m.%d.%Y %H:%M'"),
        ("time,a\n30/01/2024,1\n31/02/2024,2", "line 3: '31/02/2024' is no time"),
        ("time,a\n2024-01-31 10:00Z,1\n2024-01-31 11:00,2", "line 3.*time zone"),
        ("time,id,x,v\n0,a,1,0\n0,b,2,0\n1,a,3,0\n1,b,4,0", "`value`.*'x', 'v'"),
        ("time,node,value\n0,a,1\n0,b,2\n1,a,3\n1,a,4", "line 5.*second value"),
        ("trial,time,a\n1,0,1\n1,1,2\n2,0,3\n2,1,4", "`where`"),
    ],
)
def test_an_unclear_time_is_refused_with_the_option(save, content, message):
    with pytest.raises(InputError, match=message):
        read_series(save(content))
