"""Each kind of mistake has its type, and a message that names the cause."""

import warnings
from datetime import date

import polars as pl
import pyarrow as pa
import pytest

import datafusion_bitemporal as bt

PERIOD = pa.table({"a": [1], "b": [2]})

MISTAKES = [
    (bt.QueryError, "SELEC", lambda db: db.sql("SELEC 1")),
    (bt.QueryError, "nowhere", lambda db: db.sql("SELECT * FROM nowhere")),
    (bt.QueryError, "nowhere", lambda db: db.table("nowhere")),
    (bt.QueryError, "exists", lambda db: db.sql("CREATE TABLE fees (n INT)")),
    (bt.QueryError, "exist", lambda db: db.sql("DROP TABLE nowhere")),
    (bt.QueryError, r"\$2 has no value", lambda db: db.sql("SELECT $1, $2", [1])),
    (bt.QueryError, r"\$2, which is not used", lambda db: db.sql("SELECT $1", [1, 2])),
    (bt.QueryError, "list or a dict", lambda db: db.sql("SELECT $1", "abc")),
    (bt.QueryError, "no SQL type", lambda db: db.sql("SELECT $1", [object()])),
    (bt.QueryError, "mixes types", lambda db: db.sql("SELECT $1", [[1, "a"]])),
    (bt.QueryError, "38 digits", lambda db: db.sql("SELECT $1", [10**40])),
    (bt.QueryError, "Unicode", lambda db: db.sql("SELECT '\ud800'")),
    (bt.QueryError, "must be text", lambda db: db.sql(None)),
    (bt.QueryError, "max_sql_depth", lambda db: db.sql("SELECT " + "1 + " * 100_000 + "1")),
    (bt.QueryError, "sys_slide", lambda db: db.table("fees").window_rows(sys_slid=1)),
    (bt.QueryError, "sys_slide", lambda db: db.table("fees").window_rows(sys_slide=1.5)),
    (
        bt.QueryError,
        "app_start",
        lambda db: db.table("staff").window_rows(app_start=date(2024, 1, 1)),
    ),
    (bt.QueryError, "range", lambda db: db.table("staff").temporal_aggregate(range=1.5)),
    (bt.QueryError, "true or false", lambda db: db.table("fees").window_rows(follow=1)),
    (bt.QueryError, "system_time", lambda db: db.register("t", PERIOD, system_tim="a,b")),
    (bt.QueryError, '"c"', lambda db: db.register("t", PERIOD, system_time="a,c")),
    (
        bt.QueryError,
        "for files",
        lambda db: db.register("t", PERIOD, system_time="a,b", encoding="utf-8"),
    ),
    (bt.QueryError, "lazy frame", lambda db: db.register("t", pl.LazyFrame({"a": [1]}))),
    (
        bt.QueryError,
        "duplicate",
        lambda db: db.register("t", pa.table([[1], [2]], names=["a", "a"])),
    ),
    (bt.StorageError, "nowhere.csv", lambda db: db.register("t", "nowhere.csv")),
    (bt.QueryError, "ftp", lambda db: db.register("t", "ftp://127.0.0.1/a.csv", system_time="a,b")),
    (bt.QueryError, "months or minutes", lambda db: db.table("fees").window_rows(sys_slide="1M")),
    (
        bt.QueryError,
        "filter cannot",
        lambda db: db.table("fees").window_rows(filter=pl.col("fee") > 1),
    ),
    (bt.DataError, '"odd"', lambda db: db.register("t", pl.DataFrame({"odd": [object()]}))),
    (bt.DataError, "Polars lacks", lambda db: db.sql("SELECT INTERVAL '1 month'").to_polars()),
    (bt.QueryError, "512m", lambda _: bt.connect(memory_limit="lots")),
    (bt.QueryError, "aws_regoin", lambda _: bt.connect(storage_options={"aws_regoin": "x"})),
    (bt.DataError, "before", lambda db: db.register("t", PERIOD, system_time="b,a")),
    (bt.DataError, "data frame", lambda db: db.register("t", pl.Series([1]))),
    (
        bt.DataError,
        "abc",
        lambda db: db.sql("SELECT CAST(customer || 'abc' AS INT) FROM fees").fetchall(),
    ),
]


@pytest.mark.parametrize(("kind", "cause", "mistake"), MISTAKES, ids=[it[1] for it in MISTAKES])
def test_a_mistake_is_named_and_the_connection_still_works(db, kind, cause, mistake):
    with pytest.raises(kind, match=cause):
        mistake(db)
    assert issubclass(kind, bt.Error)
    assert db.sql("SELECT count(*) FROM fees").fetchall() == [(3,)]


def test_sql_as_deep_as_the_limit_runs(db):
    assert db.sql("SELECT " + "1 + " * 900 + "1").fetchall() == [(901,)]


def test_a_table_over_the_limit_is_refused_and_its_memory_returned():
    db = bt.connect(memory_limit="4 MB")
    rows = pa.table({"a": range(500_000), "b": range(1, 500_001)})
    with pytest.raises(bt.MemoryLimitError, match="limit"):
        db.register("t", rows, system_time="a,b")
    for _ in range(10):
        small = pa.table({"a": range(20_000), "b": range(1, 20_001)})
        assert len(db.register("t", small, system_time="a,b").fetchall()) == 20_000


def test_a_closed_connection_says_so(db):
    table = db.table("fees")
    db.close()
    for use in (lambda: db.sql("SELECT 1"), table.fetchall):
        with pytest.raises(bt.UsageError, match="closed"):
            use()


def test_a_warning_points_at_the_users_line(db):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        db.register("t", pa.table({"a": [1, 9], "b": [2, 3]}), system_time="a,b", on_invalid="skip")
    assert [(it.category, it.filename) for it in caught] == [(bt.BitemporalWarning, __file__)]
    assert "1 row" in str(caught[0].message)


def test_nothing_else_is_needed_or_imported(run_python):
    printed = run_python("""
        import sys
        for name in ("pandas", "polars", "pyarrow", "matplotlib", "numpy", "datafusion"):
            sys.modules[name] = None
        import datafusion_bitemporal as bt
        result = bt.connect().sql("SELECT $1 AS step", [1])
        print(result.fetchall(), len(repr(result)) > 0)
        for use in (result.to_pandas, result.to_polars, result.to_arrow, result.plot):
            try:
                use()
            except bt.MissingDependencyError as error:
                print(str(error).partition(": ")[2])
    """)
    needed = [f"pip install {it}" for it in ("pandas", "polars", "pyarrow", "matplotlib")]
    assert printed.splitlines() == ["[(1,)] True", *needed]
