"""Runs the benchmark's SQL on DuckDB. `cargo bench` starts it, after `pip install duckdb`.

    peer.py ORDERS.parquet THREADS

It loads the file as the in-memory table `orders`, and prints DuckDB's version. Then, for each line
of SQL on standard input, it prints the seconds taken and the number of rows, and then the rows,
with tabs between their values.
"""

import sys
import time

import duckdb


def main() -> None:
    path, threads = sys.argv[1:]
    connection = duckdb.connect(config={"threads": int(threads)})
    connection.execute("SET enable_progress_bar = false")
    connection.read_parquet(path).create("orders")
    print(duckdb.__version__, flush=True)
    for sql in sys.stdin:
        started = time.perf_counter()
        rows = connection.execute(sql).fetchall()
        print(time.perf_counter() - started, len(rows))
        for row in rows:
            print(*("" if value is None else value for value in row), sep="\t")
        sys.stdout.flush()


if __name__ == "__main__":
    main()
