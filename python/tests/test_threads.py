"""Threads, interrupts, forks and progress. No test is timed: the work that is interrupted has no end."""

import os
import pty
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

ENDLESS = "SELECT sum(value % 7) FROM range(9000000000000000000)"

INTERRUPTED = {
    "query": f"db.sql({ENDLESS!r}).fetchall()",
    "definition": f"db.sql({'CREATE TABLE t AS ' + ENDLESS!r})",
    "follow": "list(db.table('v').window_aggregate(follow=True).steps())",
    "load": "db.register('t', pa.RecordBatchReader.from_batches(batch.schema, itertools.repeat(batch)), system_time='a,b')",
}


@pytest.mark.parametrize("kind", INTERRUPTED)
def test_ctrl_c_stops_work_and_the_connection_still_works(run_python, kind):
    # The timer is a Python thread, so it fires only if the GIL is free.
    printed = run_python(f"""
        import itertools, os, signal, threading
        import pyarrow as pa
        import datafusion_bitemporal as bt
        signal.signal(signal.SIGINT, signal.default_int_handler)
        db, batch = bt.connect(), pa.record_batch({{"a": [1], "b": [2]}})
        db.sql("CREATE TABLE v WITH SYSTEM VERSIONING AS SELECT 1 AS n")
        # More rounds than the runtime has threads, which work that went on would use up.
        for _ in range(3):
            threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
            try:
                {INTERRUPTED[kind]}
            except KeyboardInterrupt:
                print(db.sql("SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'").fetchall())
    """)
    assert printed.splitlines() == ["[('v',)]"] * 3


def test_threads_share_a_connection(db):
    db.sql("CREATE TABLE t (n INT) WITH SYSTEM VERSIONING")

    def work(number):
        db.sql("INSERT INTO t VALUES ($1)", [number])
        own = db.register(
            "shared", pa.table({"n": [number], "a": [1], "b": [2]}), application_time="a,b"
        )
        return own.temporal_aggregate(aggregates="sum(n)").fetchall()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(100))) == [[(it, 1, 2)] for it in range(100)]
    assert db.sql("SELECT sum(n) FROM t").fetchall() == [(4950,)]


def test_a_forked_child_works_or_is_told_why_not(run_python):
    printed = run_python("""
        import os, sys
        import datafusion_bitemporal as bt

        def in_child(*uses):
            sys.stdout.flush()
            if os.fork() == 0:
                for use in uses:
                    try:
                        print(use())
                    except bt.UsageError as error:
                        print("spawn" in str(error))
                sys.exit()
            assert os.wait()[1] == 0

        in_child(lambda: bt.connect().sql("SELECT 1").fetchall())
        db = bt.connect()
        db.sql("CREATE TABLE v WITH SYSTEM VERSIONING AS SELECT 2 AS n")
        table = db.table("v")
        steps = table.window_rows(follow=True).steps()
        next(steps)
        in_child(bt.connect, table.fetchall, table.__arrow_c_stream__, lambda: next(steps))
        print(db.sql("SELECT n FROM v").fetchall())
    """)
    assert printed.splitlines() == ["[(1,)]", "True", "True", "True", "True", "[(2,)]"]


def test_python_exits_while_work_goes_on(run_python):
    printed = run_python(f"""
        import threading, time
        import datafusion_bitemporal as bt
        threading.Thread(target=bt.connect().sql({ENDLESS!r}).fetchall, daemon=True).start()
        time.sleep(0.3)
        print("done")
    """)
    assert printed == "done\n"


# The stream that shows progress interrupts the query, so that the test waits no longer than it must.
SHOWING = f"""
        import datafusion_bitemporal as bt
        try:
            bt.connect().sql({ENDLESS!r}).fetchall()
        except KeyboardInterrupt:
            pass
"""


def test_a_terminal_shows_progress_and_then_clears_it(run_python):
    reader, terminal = pty.openpty()
    preamble = """
        import _thread, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        write = sys.stderr.write
        def write_and_interrupt(text):
            write(text)
            if "Working" in text:
                sys.stderr.flush()
                _thread.interrupt_main()
        sys.stderr.write = write_and_interrupt
    """
    run_python(preamble + SHOWING, stderr=terminal)
    shown = os.read(reader, 1000).decode()
    os.close(reader), os.close(terminal)
    _, bar, wiped, _ = shown.split("\r")
    assert "=====" in bar and "Working: " in bar
    assert wiped == " " * len(bar)


def test_a_notebook_shows_progress_and_then_clears_it(run_python):
    preamble = """
        import _thread, signal, threading, types
        import IPython, IPython.display
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def display(content, raw, display_id):
            print(content["text/html"][:28])
            threading.Timer(0.01, _thread.interrupt_main).start()
            return types.SimpleNamespace(update=lambda content, raw: content["text/html"] or print("cleared"))
        IPython.get_ipython = lambda: types.SimpleNamespace(kernel=None)
        IPython.display.display = display
    """
    assert run_python(preamble + SHOWING).splitlines() == [
        "<progress></progress> Workin",
        "cleared",
    ]
