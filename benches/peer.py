"""Runs the benchmark's SQL on a peer. `cargo bench` starts it.

    pip install duckdb chdb polars ./python
    peer.py DuckDB|ClickHouse|Polars|Python ORDERS.parquet THREADS

It loads the file as the in-memory table `orders`, and prints a line when it is ready. Then, for each
line of SQL on standard input, it prints the seconds taken and the number of rows, and then the rows,
with tabs between their values. Making Python objects of the rows is not timed.
"""

import importlib
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

# Runs a statement, and gives a function that gives its rows as lines.
Engine = Callable[[str], Callable[[], list[str]]]

# ClickHouse is fastest with a far end in place of NULL, and with few texts as a dictionary.
CLICKHOUSE_TABLE = """
    CREATE TABLE orders ENGINE = Memory AS SELECT * REPLACE (
        toLowCardinality(nation) AS nation,
        ifNull(app_to, CAST(1000000000000000 AS Int64)) AS app_to,
        ifNull(sys_to, CAST(1000000000000000 AS Int64)) AS sys_to
    ) FROM file({path:String}, Parquet)
"""


def duckdb_engine(path: str, threads: int) -> Engine:
    import duckdb

    connection = duckdb.connect(config={"threads": threads})
    connection.execute("SET enable_progress_bar = false")
    connection.read_parquet(path).create("orders")

    def run(sql: str) -> Callable[[], list[str]]:
        relation = connection.sql(sql)
        if relation is None:
            return list
        rows = relation.materialize()
        return lambda: [
            "\t".join("" if value is None else str(value) for value in row)
            for row in rows.fetchall()
        ]

    return run


def clickhouse_engine(path: str, threads: int) -> Engine:
    # By name, so that checking this file's types needs no package of that size.
    session = importlib.import_module("chdb.session").Session()
    session.query(f"SET max_threads = {threads}, prefer_column_name_to_alias = 1")
    session.query(CLICKHOUSE_TABLE, params={"path": path})

    def run(sql: str) -> Callable[[], list[str]]:
        result = session.query(sql, "TabSeparated")
        return lambda: str(result).splitlines()

    return run


def polars_engine(path: str, threads: int) -> Engine:
    """Runs `join_asof`. Other statements make the table `lookups`, with DuckDB's help."""
    import duckdb

    os.environ["POLARS_MAX_THREADS"] = str(threads)
    polars = importlib.import_module("polars")
    tables = {"orders": polars.read_parquet(path).rechunk()}

    def run(sql: str) -> Callable[[], list[str]]:
        if sql.strip() != "join_asof":
            connection = duckdb.connect()
            connection.execute(sql)
            rows = connection.execute("FROM lookups").fetchall()
            tables["lookups"] = polars.DataFrame(
                rows, ["id", "k", "a", "s"], orient="row"
            )
            return list
        left, right = tables["lookups"].lazy(), tables["orders"].lazy()
        joined = left.join_asof(
            right,
            left_on="a",
            right_on="app_from",
            by_left="k",
            by_right="orderkey",
            check_sortedness=False,
        )
        cents = polars.col("cents")
        count, total = (
            joined.select(count=cents.count(), total=cents.sum()).collect().row(0)
        )
        return lambda: [f"{count}\t{total}"]

    return run


class Memory(NamedTuple):
    """In bytes. `allocated` is 0 unless the package was built with `count-allocations`."""

    resident: int
    allocated: int


def memory_now() -> Memory:
    native = importlib.import_module("datafusion_bitemporal._native")
    with open("/proc/self/statm") as sizes:
        resident = int(sizes.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return Memory(resident, getattr(native, "allocated_bytes", int)())


def register_frame(path: str) -> tuple[Any, Memory]:
    """A connection of our package with a Polars frame as `orders`, and the memory that this added."""
    frame = importlib.import_module("polars").read_parquet(path).rechunk()
    db = importlib.import_module("datafusion_bitemporal").connect()
    periods = {"system_time": "sys_from,sys_to", "application_time": "app_from,app_to"}
    # The library's own code becomes resident with the first load.
    db.register("orders", frame.head(1000), **periods)
    before = memory_now()
    db.register("orders", frame, **periods)
    after = memory_now()
    return db, Memory(
        after.resident - before.resident, after.allocated - before.allocated
    )


def added_memory(path: str) -> Memory:
    """For a process of its own, whose allocators return freed memory at once. That slows queries."""
    os.environ["_RJEM_MALLOC_CONF"] = "dirty_decay_ms:0,muzzy_decay_ms:0"
    os.environ["MIMALLOC_PURGE_DELAY"] = "0"
    # A huge page stays resident while any of it is in use.
    os.environ["MIMALLOC_ALLOW_THP"] = "0"
    return register_frame(path)[1]


def package_engine(path: str, _threads: int) -> Engine:
    """Our own package. Besides SQL it takes `memory`, and the keywords of a window as JSON."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        growth = pool.apply(added_memory, [path])
    db, _ = register_frame(path)
    orders = db.table("orders")

    def run(sql: str) -> Callable[[], list[str]]:
        if sql.strip() == "memory":
            return lambda: [f"{growth.resident}\t{growth.allocated}"]
        is_call = sql.startswith("{")
        result = orders.window_aggregate(**json.loads(sql)) if is_call else db.sql(sql)
        rows = result.to_polars()
        return lambda: rows.write_csv(include_header=False, separator="\t").splitlines()

    return run


def main() -> None:
    name, path, threads = sys.argv[1:]
    engines = {
        "DuckDB": duckdb_engine,
        "ClickHouse": clickhouse_engine,
        "Polars": polars_engine,
        "Python": package_engine,
    }
    run = engines[name](path, int(threads))
    print("ready", flush=True)
    for sql in sys.stdin:
        started = time.perf_counter()
        fetch = run(sql)
        seconds = time.perf_counter() - started
        lines = fetch()
        print(f"{seconds} {len(lines)}", *lines, sep="\n", flush=True)


if __name__ == "__main__":
    main()
