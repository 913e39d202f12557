"""Sweeps on real processes, and on a real Dask cluster on this machine."""

import csv
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import dask
import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster

import pyomo_stackelberg as ps
from tests.results.small_games import QUICK, drift


def fragile(push):
    print("Output must not disturb a worker.")
    if push == "die":
        os._exit(7)
    if push == "raise":
        raise ValueError("no such push")
    return drift(push)


def values(outcomes):
    return [round(outcome.value, 4) for outcome in outcomes]


def test_local_workers_keep_the_order_and_survive_failures(capfd):
    before = set(psutil.Process().children())
    cases = [2.0, "die", {"push": 1.0}, "raise", threading.Lock()]
    outcomes = ps.sweep(lambda push: fragile(push), cases, workers=1, **QUICK)
    assert values(outcomes) == [1.5, math.inf, 0.5, math.inf, math.inf]
    assert [outcome.certified for outcome in outcomes] == [True, False, True, False, False]
    assert outcomes[1].status is ps.Status.SOLVER_FAILED
    assert "exit code 7" in outcomes[1].message
    assert outcomes[3].message == "ValueError: no such push"
    assert "in fragile" in outcomes[3].traceback
    assert "pickle" in outcomes[4].message
    assert outcomes[0].response["w"](0.5) == pytest.approx(2, abs=1e-4)
    assert "5/5" in capfd.readouterr().err
    assert set(psutil.Process().children()) <= before


SCRIPT = """
import os, signal, sys, time
sys.path.insert(0, sys.argv[1])
import pyomo_stackelberg as ps
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
print("started", flush=True)

def build(push):
    from tests.results.small_games import drift
    if push is None:
        print("waiting", os.getpid(), os.environ["OPENBLAS_NUM_THREADS"], flush=True)
        time.sleep(600)
    return drift(push)

ps.sweep(build, [1.0, None], workers=1, progress=False, nfe=2, method="alternating")
"""


def test_a_script_needs_no_guard_and_ctrl_c_ends_its_workers(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "study.py", Path(__file__).parents[2]]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    ) as script:
        try:
            assert script.stdout.readline() == "started\n"
            word, worker, threads = script.stdout.readline().split()
        finally:
            script.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in script.communicate(timeout=60)[0]
    assert (word, threads) == ("waiting", "1")
    assert not psutil.pid_exists(int(worker))


def test_a_broken_process_pool_loses_no_other_result():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        outcomes = ps.sweep(fragile, [1.0, "die", 2.0], pool, workers=1, progress=False, **QUICK)
    assert values(outcomes) == [0.5, math.inf, 1.5]


def test_dask_survives_a_dead_worker():
    settings = {"distributed.scheduler.allowed-failures": 0}
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        outcomes = ps.sweep(fragile, [1.0, "die", 2.0], client, progress=False, **QUICK)
        assert values(outcomes) == [0.5, math.inf, 1.5]
        assert "KilledWorker" in outcomes[1].message
        again = ps.sweep(lambda push: drift(push), [3.0], client.get_executor(), **QUICK)
        assert values(again) == [2.5]


@pytest.fixture(scope="module")
def table():
    def build(push=1.0, **labels):
        return drift(push, sense=pyo.maximize)

    cases = [{"push": 2.0, "=name": "=1+1", "value": -3.5}, {"push": "@x"}, {"=name": "-é, a"}]
    with ThreadPoolExecutor(2) as threads:
        return ps.sweep(build, iter(cases), threads, progress=False, **QUICK)


def test_rows_hold_the_case_and_its_outcome(table):
    rows = table.to_rows()
    assert values(table) == [-1.5, -math.inf, -0.5]
    assert [row["status"] for row in rows] == ["certified", "solver_failed", "certified"]
    assert (rows[0]["case.value"], rows[0]["value"]) == (-3.5, table[0].value)
    assert list(rows[0]) == list(rows[1]) == list(rows[2]) == list(table.to_frame().columns)
    assert table[1:].cases == table.cases[1:]


def test_csv_keeps_text_as_text_and_numbers_as_numbers(table, tmp_path):
    table.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["'=name"] for row in rows] == ["'=1+1", "", "'-é, a"]
    assert [row["push"] for row in rows] == ["2.0", "'@x", ""]
    assert (rows[0]["case.value"], float(rows[0]["value"])) == ("-3.5", table[0].value)


def test_pandas_is_optional(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert len(table.to_rows()) == 3
    with pytest.raises(ImportError, match="to_rows"):
        table.to_frame()


def test_no_cases_give_no_rows():
    assert ps.sweep(drift, [], progress=False).to_rows() == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nfee": 4}, "Did you mean 'nfe'"),
        ({"build": None}, "build must be"),
        ({"build": drift().read}, "make it inside build"),
        ({"cases": {"push": [1, 2]}}, "cases must list"),
        ({"executor": 4}, "executor must be"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_a_mistake_that_would_fail_every_case_raises(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ps.sweep(**{"build": drift, "cases": [1.0], **arguments})
