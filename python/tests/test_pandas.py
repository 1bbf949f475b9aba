"""pandas as people have it."""

from datetime import UTC, date, datetime

import pandas as pd
import pyarrow as pa
import pytest

import datafusion_bitemporal as bt


def periods(db, frame, **options):
    """Each row's period, as the table reads it, by the row's `n`."""
    table = db.register("t", frame, **options)
    return [row[1:] for row in sorted(table.temporal_coalesce(columns=["n"]).fetchall())]


ENDS = {
    "NaT": lambda: pd.Series([pd.NaT], dtype="datetime64[us]"),
    "NaN": lambda: pd.Series([float("nan")]),
    "None": lambda: pd.Series([None]),
    "max": lambda: pd.Series([pd.Timestamp.max]),
    "max in microseconds": lambda: pd.Series([pd.Timestamp.max]).astype("datetime64[us]"),
    "max in seconds": lambda: pd.Series([pd.Timestamp.max]).astype("datetime64[s]"),
    "max cut to its day": lambda: pd.Series([pd.Timestamp.max]).dt.normalize(),
    "max as a date": lambda: pd.Series([pd.Timestamp.max.date()]),
    "max as an object": lambda: pd.Series([pd.Timestamp.max], dtype=object),
    "max in a zone": lambda: pd.Series([pd.Timestamp.max]).dt.tz_localize("Asia/Tokyo"),
    "datetime.max": lambda: pd.Series([datetime.max]),
    "date.max": lambda: pd.Series([date.max]),
}


@pytest.mark.parametrize("kind", ENDS)
def test_open_ends(db, kind):
    ends = ENDS[kind]()
    starts = pd.Series([pd.Timestamp("2024-01-01", tz=getattr(ends.dtype, "tz", None))])
    frame = pd.DataFrame({"n": [1], "Valid From": starts, "Valid To": ends})
    table = db.register("t", frame, system_time="valid_from,valid_to")
    # With no argument, a window has the rows whose system end is open.
    assert len(table.window_rows().fetchall()) == 1


@pytest.mark.parametrize("unit", ["ns", "us"])
def test_inclusive_ends_at_midnight_cover_their_day(db, unit):
    ends = pd.Series([pd.Timestamp("2024-01-31"), pd.Timestamp.max, pd.NaT]).astype(
        f"datetime64[{unit}]"
    )
    frame = pd.DataFrame({"n": [1, 2, 3], "a": pd.Timestamp("2024-01-01"), "b": ends})
    found = periods(db, frame, application_time="a,b", application_end="inclusive")
    assert [end for _, end in found] == [datetime(2024, 2, 1), None, None]


def test_a_time_near_the_end_of_nanoseconds_stays_as_it_is_in_other_columns(db):
    frame = pd.DataFrame({"a": [1], "b": [2], "due": [date(2262, 4, 11)]})
    assert db.register("t", frame, system_time="a,b").fetchall() == [(1, 2, date(2262, 4, 11), 0)]


def test_days_follow_a_columns_zone(db):
    times = pd.to_datetime(["2024-03-30 12:00"]).tz_localize("Europe/Berlin")
    table = db.register("t", pd.DataFrame({"a": times, "b": [None]}), application_time="a,b")
    found = table.window_rows(
        app_start=times[0], app_slide=pd.Timedelta(days=1), slides=1
    ).to_pandas()
    expected = pd.to_datetime(["2024-03-30 12:00", "2024-03-31 12:00"]).tz_localize("Europe/Berlin")
    assert found["app_window_end"].tolist() == expected.tolist()
    assert str(found["a"].dt.tz) == "Europe/Berlin"


def test_categories_of_text_numbers_and_times(db):
    frame = pd.DataFrame(
        {
            "word": pd.Categorical(["b", None, "a"]),
            "number": pd.Categorical([2**60 + 1, None, 3]),
            "a": pd.Categorical(pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-01"])),
        }
    )
    table = db.register("t", frame, system_time="a", key=["word"])
    assert [row[:2] for row in table.fetchall()] == [("b", 2**60 + 1), (None, None), ("a", 3)]
    assert isinstance(table.to_pandas()["word"].dtype, pd.CategoricalDtype)


def test_date_objects_beside_times_lose_nothing(db):
    frame = pd.DataFrame(
        {
            "n": [1, 2],
            "a": [date(2024, 1, 1), datetime(2024, 1, 2, 9)],
            "b": [date(2024, 2, 1), None],
        }
    )
    assert periods(db, frame, application_time="a,b") == [
        (datetime(2024, 1, 1), datetime(2024, 2, 1)),
        (datetime(2024, 1, 2, 9), None),
    ]


def test_times_with_and_without_a_zone_are_refused(db):
    frame = pd.DataFrame(
        {"a": pd.Series([datetime(2024, 1, 1), datetime(2024, 1, 1, tzinfo=UTC)], dtype=object)}
    )
    with pytest.raises(bt.DataError, match="to_datetime"):
        db.register("t", frame)
    frame["a"] = pd.to_datetime(frame["a"], utc=True)
    assert len(db.register("t", frame).fetchall()) == 2


def test_an_index_of_periods(db):
    frame = pd.DataFrame(
        {"n": [1, 2]}, pd.period_range("2024Q1", periods=2, freq="Q", name="quarter")
    )
    expected = [(date(2024, 1, 1), date(2024, 4, 1)), (date(2024, 4, 1), date(2024, 7, 1))]
    assert periods(db, frame, application_time="quarter") == expected
    assert periods(db, frame.rename_axis(None), application_time="index") == expected
    assert periods(db, frame.reset_index(), application_time=["quarter"]) == expected


def test_a_vintage_that_is_a_period_holds_until_the_next(db):
    frame = pd.DataFrame({"n": [1, 2], "vintage": pd.PeriodIndex(["2024-01", "2024-04"], freq="M")})
    assert periods(db, frame, system_time="vintage") == [
        (date(2024, 1, 1), date(2024, 4, 1)),
        (date(2024, 4, 1), None),
    ]


@pytest.mark.parametrize(("closed", "end"), [("left", 5), ("both", 6)])
def test_an_index_of_intervals(db, closed, end):
    frame = pd.DataFrame(
        {"n": [1]}, pd.IntervalIndex.from_tuples([(1, 5)], closed=closed, name="valid")
    )
    assert periods(db, frame, application_time="valid") == [(1, end)]


def test_intervals_that_leave_out_their_start_are_refused(db):
    frame = pd.DataFrame({"n": [1]}, pd.IntervalIndex.from_tuples([(1, 5)], name="valid"))
    with pytest.raises(bt.QueryError, match="set_closed"):
        db.register("t", frame, application_time="valid")
    assert periods(
        db, frame.set_axis(frame.index.set_closed("left")), application_time="valid"
    ) == [(1, 5)]


def test_an_index_gives_columns_if_it_has_names(db):
    frame = pd.DataFrame({"a": [1, 3], "b": [3, 4], "n": [7, 8]})
    assert periods(db, frame.set_index(["a", "b"]), application_time="a,b") == [(1, 3), (3, 4)]
    assert db.register("t", frame[frame.n > 7]).columns == ["a", "b", "n"]
    assert db.register("t", frame.set_index("a", drop=False)).columns == ["a", "b", "n"]


def test_changing_the_frame_leaves_the_table(db):
    frame = pd.DataFrame({"n": range(100_000), "a": 1, "b": 5})
    table = db.register("t", frame, application_time="a,b")
    frame.loc[0, "n"] = 10**9
    assert table.temporal_aggregate(aggregates="max(n)").fetchall() == [(99_999, 1, 5)]


def test_a_column_of_mixed_objects_is_named(db):
    with pytest.raises(bt.DataError, match='"odd"'):
        db.register("t", pd.DataFrame({"odd": [1, "a"]}))


def test_results_keep_large_integers_far_times_and_repeated_names(db):
    sql = "SELECT *, $1 AS far FROM (VALUES (9007199254740993), (NULL)) a(n), (VALUES (1)) b(n)"
    frame = db.sql(sql, [datetime(9999, 12, 31)]).to_pandas()
    assert frame.columns.tolist() == ["n", "n", "far"]
    assert frame.iloc[:, 0].tolist() == [2**53 + 1, pd.NA]
    assert frame["far"][0].year == 9999


def test_periods_as_inclusive_ends_and_under_another_spelling(db):
    frame = pd.DataFrame({"n": [1], "From": [pd.Period("2024-01")], "To": [pd.Period("2024-03")]})
    january, february, march, april = (date(2024, it, 1) for it in range(1, 5))
    assert periods(db, frame, application_time="from,to", application_end="inclusive") == [
        (january, april)
    ]
    assert periods(db, frame, application_time="from,to") == [(january, march)]
    assert periods(db, frame, application_time="from", application_end="inclusive") == [
        (january, february)
    ]
    assert periods(db, frame, period={"month": "to"}) == [(march, april)]


def test_columns_that_numpy_cannot_hold_stay_in_arrow(db):
    columns = {
        "words": pa.array([["a"]], pa.list_(pa.string_view())),
        "end": pa.array([2**31 - 1], pa.date32()),
    }
    frame = db.register("t", pa.table(columns)).to_pandas()
    assert [pa.array(frame[it]) for it in columns] == list(columns.values())
