"""Stored tables, buckets and a cluster. Every server is on loopback."""

import functools
import http.server
import os
import subprocess
import threading
import urllib.request

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import datafusion_bitemporal as bt


def test_a_stored_table_is_opened_written_and_followed(db, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    db.sql("CREATE TABLE t (n INT PRIMARY KEY) WITH SYSTEM VERSIONING LOCATION 't/'")
    db.sql("INSERT INTO t VALUES (1)")
    other = bt.connect()
    steps = (
        other.register("same", tmp_path / "t")
        .window_aggregate(follow=True, aggregates="sum(n)")
        .steps()
    )
    assert other.sql("SELECT load FROM bitemporal_tables()").fetchall() == [("on_demand",)]
    assert next(steps).fetchall()[0][-1] == 1
    db.sql("INSERT INTO t VALUES (2)")
    assert next(steps).fetchall()[0][-1] == 3
    with pytest.raises(bt.DataError, match="key|KEY"):
        other.sql("INSERT INTO same VALUES (2)")


def test_indexes_are_saved_before_python_exits(run_python, tmp_path):
    pq.write_table(pa.table({"a": range(100_000), "b": range(1, 100_001)}), tmp_path / "t.parquet")
    run_python("""
        import pathlib
        import datafusion_bitemporal as bt
        table = bt.connect().register("t", "t.parquet", system_time="a,b", index_location=pathlib.Path("indexes"))
        table.window_aggregate(sys_start=5).fetchall()
    """)
    assert any(it.is_file() for it in (tmp_path / "indexes").rglob("*"))


def test_a_file_on_a_web_server(db, tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,5\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            table = db.register(
                "t", f"http://127.0.0.1:{server.server_port}/t.csv", system_time="a,b"
            )
        finally:
            server.shutdown()
    assert table.fetchall() == [(1, 5, 0)]


@pytest.mark.skipif("S3_MOCK_PORT" not in os.environ, reason="needs .ci/with-s3-mock")
def test_a_stored_table_in_a_bucket(monkeypatch):
    for name in [it for it in os.environ if it.upper().startswith("AWS_")]:
        monkeypatch.delenv(name)
    endpoint = f"http://127.0.0.1:{os.environ['S3_MOCK_PORT']}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.open(urllib.request.Request(f"{endpoint}/python", method="PUT")).close()
    # With an endpoint, a region and keys, the client has nothing to ask any other host.
    options = {"aws_endpoint": endpoint, "aws_region": "us-east-1", "aws_allow_http": "true"}
    options |= {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
    writer = bt.connect(storage_options=options)
    writer.sql("CREATE TABLE t WITH SYSTEM VERSIONING LOCATION 's3a://python/t/' AS SELECT 1 AS n")
    writer.sql("UPDATE t SET n = 2")
    reader = bt.connect(storage_options=options)
    reader.register("t", "s3a://python/t/")
    assert reader.sql("SELECT n FROM t FOR SYSTEM_TIME ALL ORDER BY n").fetchall() == [(1,), (2,)]


@pytest.mark.skipif(
    "BITEMPORAL_CLI" not in os.environ, reason="needs the command line's path in BITEMPORAL_CLI"
)
def test_a_table_on_a_worker(tmp_path):
    pq.write_table(pa.table({"a": [0, 1, 2], "b": [3, 3, 3]}), tmp_path / "t.parquet")
    command = [os.environ["BITEMPORAL_CLI"], "-q", "--worker", "127.0.0.1:0"]
    secret = {**os.environ, "BITEMPORAL_TOKEN": "a-secret-for-this-test"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=secret, stdout=subprocess.PIPE, text=True
    ) as worker:
        try:
            address = worker.stdout.readline().split()[-1]
            db = bt.connect(workers=[address], token=secret["BITEMPORAL_TOKEN"])
            table = db.register("t", tmp_path / "t.parquet", system_time="a,b")
            assert db.sql("SELECT load FROM bitemporal_tables()").fetchall() == [("cluster",)]
            assert [
                step.fetchall()[0][-1] for step in table.window_aggregate(sys_slide=1).steps()
            ] == [1, 2, 3, 0]
            with pytest.raises(bt.Error, match="token"):
                bt.connect(workers=address, token="another").register(
                    "t", tmp_path / "t.parquet", system_time="a,b"
                )
        finally:
            worker.kill()


def test_a_transaction_that_loses_a_race_raises_a_write_conflict(db, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    db.sql("CREATE TABLE t WITH SYSTEM VERSIONING LOCATION 't/' AS SELECT 1 AS n")
    other = bt.connect()
    table = other.register("t", tmp_path / "t")
    db.sql("BEGIN")
    db.sql("UPDATE t SET n = n + 10")
    other.sql(
        "MERGE INTO t USING (SELECT $1 AS n) s ON true WHEN MATCHED THEN UPDATE SET n = s.n", [2]
    )
    with pytest.raises(bt.WriteConflictError):
        db.sql("COMMIT")
    db.sql("ALTER TABLE t ADD COLUMN fee INT DEFAULT 5")
    assert other.sql("SELECT n, fee FROM t").fetchall() == [(2, 5)]
    assert [row[0] for row in table.fetchall()] == [2]


def test_a_stored_view_goes_on_in_another_connection(db, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = pa.table({"id": [1, 2], "name": ["one", "two"]})
    db.register("names", names)
    db.sql("CREATE TABLE t (id BIGINT, n INT) WITH SYSTEM VERSIONING LOCATION 't/'")
    db.sql(
        "CREATE MATERIALIZED VIEW v LOCATION 'v/' AS "
        "SELECT name, sum(n) AS total FROM t JOIN names USING (id) GROUP BY name"
    )
    db.sql("INSERT INTO t VALUES (1, 5), (1, 6), (2, 7)")
    assert db.sql("EXPLAIN REFRESH MATERIALIZED VIEW v").fetchall()[0] == ("method", "incremental")
    db.sql("REFRESH MATERIALIZED VIEW v")

    other = bt.connect()
    for name, source in [("names", names), ("t", tmp_path / "t"), ("v", tmp_path / "v")]:
        other.register(name, source)
    other.sql("UPDATE t SET n = 8 WHERE id = 2")
    assert other.sql("REFRESH MATERIALIZED VIEW v").fetchall() == [(2,)]
    changes = db.table("v").temporal_changes(keys="name").to_arrow().to_pylist()
    assert sorted((it["operation"], it["total"], it["changed_columns"]) for it in changes) == [
        ("insert", 7, None),
        ("insert", 11, None),
        ("update", 8, ["total"]),
    ]
