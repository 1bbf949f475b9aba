"""Runs the benchmark's SQL on a peer. `cargo bench` starts it, after `pip install duckdb chdb`.

    peer.py DuckDB|ClickHouse ORDERS.parquet THREADS

It loads the file as the in-memory table `orders`, and prints a line when it is ready. Then, for each
line of SQL on standard input, it prints the seconds taken and the number of rows, and then the rows,
with tabs between their values. Making Python objects of the rows is not timed.
"""

import importlib
import sys
import time
from collections.abc import Callable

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


def main() -> None:
    name, path, threads = sys.argv[1:]
    start = {"DuckDB": duckdb_engine, "ClickHouse": clickhouse_engine}[name]
    run = start(path, int(threads))
    print("ready", flush=True)
    for sql in sys.stdin:
        started = time.perf_counter()
        fetch = run(sql)
        seconds = time.perf_counter() - started
        lines = fetch()
        print(f"{seconds} {len(lines)}", *lines, sep="\n", flush=True)


if __name__ == "__main__":
    main()
