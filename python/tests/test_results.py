"""Lazy results, their steps, and the other libraries that read them."""

from datetime import date, timedelta

import datafusion
import duckdb
import polars as pl
import pyarrow as pa
import pytest

import datafusion_bitemporal as bt


@pytest.fixture
def spans(db):
    """Row n holds from step n % 5 until step 5, in more rows than a batch has."""
    return db.register(
        "spans",
        pa.table({"n": range(50_000), "a": [0, 1, 2, 3, 4] * 10_000, "b": [5] * 50_000}),
        system_time="a,b",
    )


def test_a_result_is_lazy_and_runs_afresh(db):
    db.sql("CREATE TABLE t (n INT) WITH SYSTEM VERSIONING")
    result, table = db.sql("SELECT sum(10 / n) FROM t"), db.table("t")
    db.sql("INSERT INTO t VALUES (5)")
    assert result.fetchall() == [(2,)]
    db.sql("INSERT INTO t VALUES (0)")
    assert len(table.fetchall()) == 2
    with pytest.raises(bt.DataError, match="zero"):
        result.fetchall()


def test_statements_that_write_run_once_and_at_once(db, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    db.sql("CREATE TABLE t (n INT) WITH SYSTEM VERSIONING")
    db.sql("PREPARE add(INT) AS INSERT INTO t VALUES ($1)")
    for statement in (
        "INSERT INTO t VALUES (1)",
        "EXECUTE add(2)",
        "EXPLAIN ANALYZE INSERT INTO t VALUES (4)",
    ):
        repr(db.sql(statement))
    repr(db.sql("EXPLAIN INSERT INTO t VALUES (8)"))
    db.sql("COPY (SELECT n FROM t) TO 'out.csv'")
    assert db.sql("SELECT sum(n) FROM 'out.csv'").fetchall() == [(7,)]


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT * FROM window_rows(spans, sys_slide => 1)",
        "SELECT n, step FROM window_rows(spans, sys_slide => 1) ORDER BY n",
        "SELECT step, n FROM window_rows(spans, sys_slide => 1) JOIN (SELECT n FROM spans) USING (n)",
        "SELECT step, n FROM window_rows(spans, sys_slide => 1) GROUP BY n, step",
    ],
)
def test_each_step_comes_whole(db, spans, sql):
    found = [
        (step.number, sorted(step.to_arrow()["n"].to_pylist())) for step in db.sql(sql).steps()
    ]
    assert found == [(step, [n for n in range(50_000) if n % 5 <= step]) for step in range(5)]


def test_steps_keep_the_order_of_their_rows(db, spans):
    steps = db.sql("SELECT step, n FROM window_rows(spans, sys_slide => 1) ORDER BY n DESC").steps()
    assert next(steps).fetchall()[:2] == [(0, 49_995), (0, 49_990)]


def test_steps_need_the_step(db):
    with pytest.raises(bt.QueryError, match="step column"):
        next(db.sql("SELECT * FROM fees").steps())
    own = db.register("t", pa.table({"step": [9], "a": [1], "b": [3]}), system_time="a,b")
    assert [step.number for step in own.window_rows(sys_slide=1).steps()] == [0, 1]


def test_follow_gives_each_commit_without_waiting_for_the_next(db):
    db.sql("CREATE TABLE t WITH SYSTEM VERSIONING AS SELECT value AS n FROM range(16384)")
    followed = db.table("t").window_rows(follow=True)
    assert "steps()" in repr(followed)
    with pytest.raises(bt.QueryError, match="steps"):
        followed.fetchall()
    steps = followed.steps()
    for commits in range(3):
        step = next(steps)
        assert (step.number, len(step)) == (commits, 16384 + commits)
        db.sql("INSERT INTO t VALUES (-1)")


def test_calls_compose_and_take_frames(db):
    payroll = db.table("staff").temporal_aggregate(aggregates="sum(pay) AS payroll")
    yearly = payroll.window_aggregate(
        app_start=2019, app_slide=2, slides=2, aggregates="max(payroll)"
    )
    assert [row[-1] for row in yearly.fetchall()] == [50, 100, 60]
    rates = pl.DataFrame({"day": [date(2024, 1, 1), date(2024, 3, 11)], "rate": [2, 3]})
    for app_time, expected in [
        ("recorded", [2, 2, 3]),
        ("recorded - INTERVAL '1 day'", [None, 2, 2]),
        ("2024-03-11", [3, 3, 3]),
        (date(2024, 1, 5), [2, 2, 2]),
    ]:
        joined = db.table("fees").asof_join(
            rates, application_time="day", app_time=app_time, lookback=timedelta(days=99)
        )
        assert joined.to_polars().sort("row_id")["right_rate"].to_list() == expected
    assert len(db.table("staff").temporal_join(db.table("staff"), keys="name").fetchall()) == 3


def test_other_libraries_read_the_stream(db, spans):
    result = spans.window_aggregate(sys_slide=1, slides=4)
    expected = [10_000 * it for it in range(1, 6)]
    assert [
        it for (it,) in duckdb.sql("SELECT count FROM result ORDER BY step").fetchall()
    ] == expected
    assert pl.DataFrame(result)["count"].to_list() == expected
    assert pa.table(result)["count"].to_pylist() == expected
    assert datafusion.SessionContext().from_arrow(result).to_pydict()["count"] == expected
    with pytest.raises(pa.ArrowInvalid, match="zero"):
        pa.table(db.sql("SELECT 1 / (n - 7) FROM spans"))


def test_a_preview_reads_only_its_rows(db):
    shown = repr(db.sql("SELECT value, NULL AS nothing FROM range(100000000000)"))
    assert shown.splitlines()[3] == "| 0     | NULL    |"
    assert shown.endswith("The first 20 rows.")


def test_a_stock_context_scans_and_slides(db, spans):
    ctx = datafusion.SessionContext()
    bt.register(ctx)
    ctx.register_table("spans", spans)
    ctx.register_table("fees", db.table("fees"))
    ctx.from_pydict({"n": [3, 5], "name": ["three", "five"]}, "names")
    ctx.register_udf(datafusion.udf(lambda it: it, [pa.int64()], pa.int64(), "immutable", "same"))

    def rows(sql):
        return [tuple(it.values()) for it in ctx.sql(sql).to_pylist()]

    assert rows("SELECT count(*) FROM spans") == [(50_000,)]
    assert rows("SELECT b, n FROM spans WHERE a = 2 AND same(n) < 10 ORDER BY n") == [
        (5, 2),
        (5, 7),
    ]
    joined = "SELECT name, count(*) FROM window_rows('spans', {sys_slide: 1}) JOIN names USING (n) GROUP BY name ORDER BY name"
    assert rows(joined) == [("five", 5), ("three", 2)]
    twice = """SELECT a.total, b.total AS most FROM
      window_aggregate('fees', {sys_start: DATE '2024-02-01', sys_slide: INTERVAL '1 month', aggregates: 'sum(fee) AS total'}) a
      JOIN window_aggregate('fees', {sys_start: '2024-01-01', sys_slide: '1 month', aggregates: 'max(fee) AS total'}) b USING (step)
      ORDER BY step"""
    assert rows(twice) == [(1240, 40), (1240, 1200), (160, 1200)]
    # Without the filter, this path would take hours.
    assert rows(
        "SELECT count(*) FROM window_rows('spans', {sys_start: 4, sys_slide: 0, slides: 90000000}) WHERE step = 7"
    ) == [(50_000,)]
    with pytest.raises(Exception, match="register_table"):
        ctx.sql("SELECT * FROM window_rows('names')")
    with pytest.raises(Exception, match="sys_slid"):
        ctx.sql("SELECT * FROM window_rows('fees', {sys_slid: 1})")


def test_a_stock_context_of_another_version_is_refused(db, monkeypatch):
    monkeypatch.setattr(datafusion, "__version__", "54.0.0")
    with pytest.raises(bt.MissingDependencyError, match="pip install"):
        bt.register(datafusion.SessionContext())
