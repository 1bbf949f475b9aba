import os
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import pytest

import datafusion_bitemporal as bt

matplotlib.use("Agg")

REPOSITORY = Path(__file__).parents[2]

TABLES = [
    """CREATE TABLE fees OPTIONS ('bitemporal.system_time' 'recorded,superseded',
      'bitemporal.application_time' 'since,until', 'bitemporal.key' 'customer') AS SELECT * FROM (VALUES
      ('Ann',   40, DATE '2024-01-01', NULL, DATE '2024-01-01', NULL),
      ('Bob', 1200, DATE '2024-02-01', NULL, DATE '2024-01-24', DATE '2024-03-11'),
      ('Bob',  120, DATE '2024-02-01', NULL, DATE '2024-03-11', NULL)
    ) v(customer, fee, since, until, recorded, superseded)""",
    """CREATE TABLE staff (PERIOD FOR employed (since, until)) AS SELECT * FROM (VALUES
      ('Ann', 'ops', 50, 2018, 2021), ('Ann', 'ops', 60, 2021, NULL), ('Bo', 'ops', 40, 2020, 2023)
    ) v(name, team, pay, since, until)""",
    """CREATE TABLE leads (PERIOD FOR leading (since, until)) AS
    SELECT * FROM (VALUES ('Ann', 'ops', 2019, 2022)) v(name, team, since, until)""",
]


@pytest.fixture
def db():
    with bt.connect() as connection:
        for statement in TABLES:
            connection.sql(statement)
        yield connection


@pytest.fixture
def repository(monkeypatch):
    monkeypatch.chdir(REPOSITORY)
    return REPOSITORY


@pytest.fixture
def real_data():
    if "BITEMPORAL_DATA" not in os.environ:
        pytest.skip("needs BITEMPORAL_DATA")
    return Path(os.environ["BITEMPORAL_DATA"])


@pytest.fixture
def run_python(tmp_path):
    """Runs a program in a new process, and gives what it printed. The time limit only ends a hang."""

    def run(program, **options):
        script = tmp_path / "program.py"
        script.write_text(textwrap.dedent(program))
        options = {"stderr": subprocess.PIPE, "cwd": tmp_path, **options}
        ended = subprocess.run(
            [sys.executable, script],
            stdout=subprocess.PIPE,
            text=True,
            timeout=300,
            check=False,
            **options,
        )
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    return run
