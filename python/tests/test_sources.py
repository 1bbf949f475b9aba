"""What `register` takes."""

import random
from datetime import date, timedelta
from decimal import Decimal

import deltalake
import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import datafusion_bitemporal as bt

PERIODS = {"system_time": ("sys_from", "sys_to"), "application_time": "app_from,app_to"}

# Each step's rows by the definition of a window of an instant on both axes.
ORACLE = """
SELECT step, region, count(*), sum(amount), count(note), count_if(flag)
FROM range(11) steps(step) JOIN history
  ON sys_from <= step * 10 AND (sys_to IS NULL OR sys_to > step * 10)
  AND app_from <= 50 AND (app_to IS NULL OR app_to > 50)
GROUP BY ALL ORDER BY ALL"""


def random_history(rows):
    rng = random.Random(rows)

    def period():
        start = rng.randrange(100)
        return start, None if rng.random() < 0.3 else start + rng.randrange(60)

    sys_from, sys_to = zip(*(period() for _ in range(rows)))
    app_from, app_to = zip(*(period() for _ in range(rows)))
    return pa.table(
        {
            "region": [f"a region with a long name, {rng.randrange(4)}" for _ in range(rows)],
            "amount": pa.array(
                [Decimal(rng.randrange(10**6)) / 100 for _ in range(rows)], pa.decimal128(10, 2)
            ),
            "note": [rng.choice([None, "x"]) for _ in range(rows)],
            "flag": [rng.choice([None, True, False]) for _ in range(rows)],
            "sys_from": sys_from,
            "sys_to": sys_to,
            "app_from": app_from,
            "app_to": app_to,
        }
    )


def totals(table):
    result = table.window_aggregate(
        sys_start=0,
        sys_slide=10,
        slides=10,
        app_start=50,
        group_by=["region"],
        aggregates=["count(*)", "sum(amount)", "count(note)", "count(*) FILTER (WHERE flag)"],
    )
    return sorted((row[0], *row[5:]) for row in result.fetchall())


def expected_totals(history):
    return [(*row[:-1], row[-1] or 0) for row in duckdb.connect().sql(ORACLE).fetchall()]


def as_parquet(history, folder):
    pq.write_table(history, folder / "it's here.parquet")
    return folder / "it's here.parquet"


SOURCES = {
    "pyarrow": lambda it, _: it,
    "reader": lambda it, _: it.to_reader(max_chunksize=100),
    "pandas": lambda it, _: it.to_pandas(),
    "polars": lambda it, _: pl.from_arrow(it),
    "categories": lambda it, _: pl.from_arrow(it).cast({"region": pl.Categorical}),
    "duckdb": lambda it, _: duckdb.connect().from_arrow(it),
    "result": lambda it, _: bt.connect().register("plain", it),
    "parquet": as_parquet,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_duckdbs_answer(db, kind, tmp_path):
    history = random_history(3000)
    table = db.register("t", SOURCES[kind](history, tmp_path), **PERIODS)
    assert totals(table) == expected_totals(history)


@pytest.mark.parametrize("library", [lambda it: it, pl.from_arrow])
def test_large_batches_are_shared_and_give_duckdbs_answer(db, library):
    # Slices at odd places, so that no bitmap starts at a whole byte.
    whole = random_history(200_000)
    history = pa.concat_tables([whole[3:70_004], whole[70_004:70_015], whole[70_015:]])
    table = db.register("t", library(history), **PERIODS, partition_rows=100_003, key="region")
    assert totals(table) == expected_totals(history)
    rows = db.sql("SELECT * EXCLUDE (row_id) FROM t ORDER BY row_id").to_arrow()
    assert rows.cast(history.schema).equals(history)


def test_a_large_frame_is_not_copied(db):
    # Partitions of whole batches, since a scan copies odd rows together.
    rows = 3 * 2**16
    frame = pa.table({"since": range(rows), "until": range(1, rows + 1)})
    db.register("t", frame, application_time=("since", "until"), partition_rows=2**16)
    own = frame["since"].chunk(0).buffers()[1]
    found = db.sql("SELECT since FROM t").to_arrow()["since"].chunks
    assert found and all(0 <= it.buffers()[1].address - own.address < own.size for it in found)


def test_with_no_options_a_table_is_ordinary(db, tmp_path):
    (tmp_path / "plain.csv").write_text("n,word\n1,a\n2,b\n")
    for source in (tmp_path / "plain.csv", pl.read_csv(tmp_path / "plain.csv")):
        assert db.register("plain", source).fetchall() == [(1, "a"), (2, "b")]
        assert (
            db.sql("SELECT * FROM bitemporal_tables() WHERE table_name = 'plain'").fetchall() == []
        )


def test_parquet_is_on_demand_where_its_options_allow(db, tmp_path):
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table({"a": [1, 2], "b": [5, 6]}), path)

    def load(**options):
        db.register("t", path, **options)
        return db.sql("SELECT load FROM bitemporal_tables() WHERE table_name = 't'").fetchall()[0][
            0
        ]

    assert load(system_time="a,b") == "on_demand"
    assert load(system_time="a,b", load="eager") == "eager"
    assert load(system_time="a") == "eager"
    assert load(system_time="a,b", on_invalid="skip") == "eager"


def test_options_take_pythons_values(db, tmp_path):
    path = tmp_path / "t.csv"
    path.write_text('"a, ""b""";ends;billed;paid\n1;2024-01-07;2024-02-01;4712-12-31\n')
    table = db.register(
        "t",
        path,
        key=['a, "b"'],
        application_time=(None, "ends"),
        application_length=timedelta(days=7),
        application_end="inclusive",
        period={"owed": ("billed", "paid")},
        open_end=date(4712, 12, 31),
        history=True,
        format={"delimiter": ";", "has_header": True},
        time_zone=None,
    )
    assert table.to_polars()["ends_start"].to_list() == [date(2024, 1, 1)]
    assert table.temporal_aggregate(over="owed").fetchall() == [(1, date(2024, 2, 1), None)]


def test_a_load_that_fails_leaves_the_old_table(db):
    with pytest.raises(bt.DataError, match="before"):
        db.register("fees", pa.table({"a": [5], "b": [1]}), system_time="a,b")
    assert db.sql("SELECT count(*) FROM fees").fetchall() == [(3,)]


def test_a_stream_that_fails_makes_no_table(db):
    batch = pa.record_batch({"a": [1], "b": [2]})

    def batches():
        yield batch
        raise ValueError("the feed broke")

    with pytest.raises(bt.DataError, match="the feed broke"):
        db.register(
            "t", pa.RecordBatchReader.from_batches(batch.schema, batches()), system_time="a,b"
        )
    with pytest.raises(bt.QueryError, match="t"):
        db.table("t")


def test_columns_of_nothing_but_nulls(db):
    frame = pl.DataFrame({"a": [1, 2], "b": [None, None], "c": [[], [None]]})
    assert db.register("t", frame, system_time="a,b").fetchall() == [
        (1, None, [], 0),
        (2, None, [None], 1),
    ]
    assert db.register("t", frame.clear(), system_time="a,b").fetchall() == []


def test_a_delta_feed_gives_each_version_of_its_table(db, tmp_path):
    rows = pa.table({"id": [1, 2, 3], "city": ["Oslo", "Rome", "Bern"]})
    deltalake.write_deltalake(tmp_path, rows, configuration={"delta.enableChangeDataFeed": "true"})
    deltalake.DeltaTable(tmp_path).update(predicate="id = 1", updates={"city": "'Riga'"})
    deltalake.DeltaTable(tmp_path).delete("id = 2")
    feed = deltalake.DeltaTable(tmp_path).load_cdf(starting_version=0)
    db.register("t", feed, system_time="_commit_version", key="id", operation="_change_type")
    for version in range(3):
        files = deltalake.DeltaTable(tmp_path, version=version).file_uris()
        theirs = sorted(row for it in files for row in pl.read_parquet(it).rows())
        ours = db.sql("SELECT id, city FROM t FOR SYSTEM_TIME AS OF $1 ORDER BY id", [version])
        assert ours.fetchall() == theirs


def test_a_duckdb_relation_that_reads_a_result_of_ours(db):
    result = db.sql("SELECT fee FROM fees")  # noqa: F841
    for _ in range(30):
        table = db.register("t", duckdb.sql("SELECT sum(fee)::BIGINT FROM result"))
        assert table.fetchall() == [(1360,)]


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["b", "a"])])
def test_polars_categories_as_a_key(db, kind):
    frame = pl.DataFrame({"k": pl.Series(["a", "b", "a"], dtype=kind), "at": [1, 2, 3]})
    db.register("t", frame, system_time="at", key="k")
    assert db.sql("SELECT at, at_end FROM t WHERE k = 'a' ORDER BY at").fetchall() == [
        (1, 3),
        (3, None),
    ]


def test_an_ordinary_table_takes_format_options_folders_and_globs(db, tmp_path):
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "t.csv").write_text("n;word\n1;a\n")
    for path in (tmp_path / "t.csv", tmp_path, tmp_path / "*.csv"):
        assert db.register("t", path, format={"delimiter": ";"}).fetchall() == [(1, "a")]
