"""Values on their way in, as parameters, and on their way out."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import datafusion_bitemporal as bt

HOSTILE = "x'); DROP TABLE fees; --\" \\ $1 \n"

VALUES = [
    None,
    True,
    -(2**63),
    2**64 - 1,
    10**30,
    1.5,
    float("inf"),
    HOSTILE,
    b"\0\xff",
    Decimal("-0.050"),
    Decimal("1E+3"),
    date.min,
    date.max,
    datetime.max,
    datetime(1969, 12, 31, 23, 59, 59, 1),
    datetime(2024, 6, 1, 2, 30, tzinfo=timezone(timedelta(hours=5, minutes=45))),
    time(23, 59, 59, 999_999),
    timedelta(days=-3, hours=5, microseconds=1),
    [1, None, 3],
    [1, 2.5],
    [["a"], ["b", "c"]],
    [],
]


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_a_parameter_comes_back(db, value):
    assert db.sql("SELECT $1", [value]).fetchall() == [(value,)]
    assert db.sql("SELECT $it", {"it": value}).fetchall() == [(value,)]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.int32(7), 7),
        (np.bool_(True), True),
        (np.datetime64("2024-01-02"), date(2024, 1, 2)),
        (np.datetime64("2024-01-02T03:04:05", "ns"), datetime(2024, 1, 2, 3, 4, 5)),
        (np.timedelta64(3, "h"), timedelta(hours=3)),
        (np.timedelta64(3_000, "ns"), timedelta(microseconds=3)),
        (np.array([1, 2]), [1, 2]),
        (pd.NaT, None),
        (pd.NA, None),
        (pa.scalar(date(2024, 1, 2)), date(2024, 1, 2)),
    ],
    ids=repr,
)
def test_other_libraries_scalars(db, value, expected):
    assert db.sql("SELECT $1", [value]).fetchall() == [(expected,)]


def test_nanoseconds_go_in_whole(db):
    when = pd.Timestamp("2024-01-02 03:04:05.123456789", tz="Asia/Tokyo")
    assert db.sql("SELECT $1 AS t", [when]).to_pandas()["t"][0] == when


def test_a_time_that_happens_twice_keeps_its_fold(db):
    second = datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Berlin"), fold=1)
    assert db.sql("SELECT $1", [second]).fetchall() == [
        (datetime(2024, 10, 27, 1, 30, tzinfo=UTC),)
    ]


def test_fetchall_agrees_with_pyarrow(db):
    when = datetime(2024, 10, 27, 0, 30, 1, tzinfo=UTC)
    columns = [
        *(
            pa.array([1, None], it())
            for it in (pa.int8, pa.uint16, pa.int32, pa.uint64, pa.float32)
        ),
        *(pa.array(["é" * 20, None], it()) for it in (pa.string, pa.large_string, pa.string_view)),
        *(pa.array([b"ab", None], it) for it in (pa.binary(), pa.binary(2), pa.binary_view())),
        *(
            pa.array([Decimal("-1.50"), None], it(9, 2))
            for it in (pa.decimal32, pa.decimal128, pa.decimal256)
        ),
        *(pa.array([date(1969, 1, 2), None], it()) for it in (pa.date32, pa.date64)),
        *(
            pa.array([when, None], pa.timestamp(unit, zone))
            for unit in ("s", "ms", "us")
            for zone in (None, "Europe/Berlin", "-03:30")
        ),
        *(pa.array([time(1, 2, 3), None], it) for it in (pa.time32("s"), pa.time64("us"))),
        pa.array([timedelta(seconds=-5), None], pa.duration("ms")),
        pa.array(["a", None]).dictionary_encode(),
        *(
            pa.array([[1, None], None], it)
            for it in (pa.list_(pa.int8()), pa.large_list(pa.int8()), pa.list_(pa.int8(), 2))
        ),
        pa.array([{"a": 1, "b": ["c"]}, None]),
        pa.nulls(2),
    ]
    table = pa.table(columns, names=[f"c{place}" for place in range(len(columns))])
    expected = list(zip(*(column.to_pylist() for column in columns)))
    found = db.register("t", table).fetchall()
    assert found == expected
    assert [str(it) for it in found[0]] == [str(it) for it in expected[0]]


def test_times_that_python_lacks(db):
    infinite = pa.table(
        {"d": pa.array([2**31 - 1], pa.date32()), "t": pa.array([2**63 - 1], pa.timestamp("us"))}
    )
    assert db.register("t", infinite).fetchall() == [(date.max, datetime.max)]
    with pytest.raises(bt.DataError, match="to_arrow"):
        db.register("t", pa.table({"d": pa.array([4_000_000], pa.date32())})).fetchall()


def test_parameters_take_the_types_of_the_columns_they_are_written_to(db):
    db.sql("CREATE TABLE t (n INT, price DECIMAL(6, 2), day DATE) WITH SYSTEM VERSIONING")
    written = db.sql(
        "INSERT INTO t VALUES ($1, $2, $3), ($4, $5, $6)",
        [1, 2.5, "2024-01-02", 2, None, date(2024, 1, 3)],
    )
    assert written.fetchall() == written.fetchall() == [(2,)]
    db.sql("UPDATE t SET price = $1, n = n + $2 WHERE day > $3", [7, 10, date(2024, 1, 2)])
    db.sql("INSERT INTO t SELECT $1, $2, $3", [3, 1, "2024-01-04"])
    db.sql("DELETE FROM t WHERE n > $1 AND n < $2", [1.5, 2.5])
    assert db.sql("SELECT n, price, day FROM t ORDER BY n").fetchall() == [
        (1, Decimal("2.50"), date(2024, 1, 2)),
        (3, Decimal("1.00"), date(2024, 1, 4)),
        (12, Decimal("7.00"), date(2024, 1, 3)),
    ]


def test_parameters_in_portions_definitions_and_limits(db):
    db.sql(
        "CREATE TABLE t (PERIOD FOR p (since, until)) WITH SYSTEM VERSIONING AS SELECT * FROM staff WHERE name = $1",
        ["Bo"],
    )
    db.sql("UPDATE t FOR PORTION OF p FROM $1 TO $2 SET pay = $3", [2021, 2022, 45])
    assert db.sql("SELECT pay, since FROM t ORDER BY since LIMIT $1", [2]).fetchall() == [
        (40, 2020),
        (45, 2021),
    ]
    db.sql("CREATE VIEW v AS SELECT sum(pay * $1) FROM t", [2])
    assert db.table("v").fetchall() == [(250,)]


def test_text_stays_text_in_names_and_values(db):
    frame = pl.DataFrame({HOSTILE: [HOSTILE, "other"], "From": [1, 1], "To, or not": [5, 5]})
    table = db.register(HOSTILE, frame, application_time=("From", "To, or not"), key=[HOSTILE])
    assert db.table(HOSTILE).columns[0] == HOSTILE
    assert sorted(table.temporal_coalesce(columns=[HOSTILE]).fetchall()) == [
        ("other", 1, 5),
        (HOSTILE, 1, 5),
    ]
    assert len(table.temporal_join(HOSTILE, keys=HOSTILE).fetchall()) == 2
    assert len(table.plot(key=HOSTILE).patches) == 1
    with pytest.raises(bt.QueryError, match="app_start"):
        table.window_rows(app_start=HOSTILE)
    with pytest.raises(bt.QueryError, match="group_by"):
        table.window_aggregate(group_by=["1 + 1"])
    assert (
        db.table("fees")
        .window_rows(filter="customer = $who", parameters={"who": HOSTILE})
        .fetchall()
        == []
    )


def test_cells_are_escaped(db):
    result = db.sql('SELECT $1 AS "<b>"', ["<script>alert(1)</script>\x1b[2J"])
    page = result._repr_html_()
    assert "<script>" not in page and "<b>" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert "\x1b" not in repr(result)


def test_a_timedelta_is_compared_with_durations_and_added_to_times(db):
    start, hours = datetime(2024, 1, 1), [1, 24, 25, 1000]
    ends = [start + timedelta(hours=it) for it in hours]
    table = db.register(
        "t", pl.DataFrame({"hours": hours, "s": start, "e": ends}), application_time="s,e"
    )
    for length in (timedelta(hours=2), timedelta(days=1), timedelta(days=10, hours=1)):
        longer = [(it,) for it in hours if timedelta(hours=it) > length]
        for test in ("e - s > $1", "$1 < e - s", "NOT (e - s BETWEEN e - e AND $1)", "e > s + $1"):
            assert (
                db.sql(f"SELECT hours FROM t WHERE {test} ORDER BY 1", [length]).fetchall()
                == longer
            )
            found = table.window_rows(filter=test, parameters=[length]).to_polars()
            assert found.select("hours").rows() == longer
        assert db.sql("SELECT s + $1 FROM t LIMIT 1", [length]).fetchall() == [(start + length,)]
    assert db.sql("SELECT DATE '2024-01-01' + $1", [2]).fetchall() == [(date(2024, 1, 3),)]


def test_a_setting_takes_a_parameter(db):
    db.sql("CREATE TABLE t (n INT) WITH SYSTEM VERSIONING")
    times = [
        datetime(2024, 1, 1, 9, tzinfo=ZoneInfo("Asia/Tokyo")),
        datetime(2024, 2, 1, 0, 0, 0, 5, UTC),
    ]
    for when in times:
        db.sql("SET bitemporal.commit_time = $1", [when])
        db.sql("INSERT INTO t VALUES (1)")
    assert db.sql("SELECT sys_from FROM t ORDER BY 1").fetchall() == [(it,) for it in times]
