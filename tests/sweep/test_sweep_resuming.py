"""Resuming a sweep after it was cut short, and running one in several processes.

The expected rows are those of the same sweep, run to its end in this process.
"""

import os
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.support import nhcs_process, small_plate
from tests.sweep.helpers import PLATE_CASE, read_rows, sweep_rows

# This many queries take long enough for a test to interrupt them.
SAMPLE_COUNT = 1500
SWEEP_COMMAND = ("sweep", PLATE_CASE, "--samples", SAMPLE_COUNT)
CLUSTER_OPTIONS = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


def sweep_plate_case(folder, **options):
    """Run or resume the sweep of `SWEEP_COMMAND` in this process, and return its rows."""
    return sweep_rows(nhcs.load_case(PLATE_CASE), folder, samples=SAMPLE_COUNT, **options)


@pytest.fixture(scope="module")
def serial_rows(tmp_path_factory):
    return sweep_plate_case(tmp_path_factory.mktemp("serial"))


def assert_same_results(rows, expected_rows):
    """Assert that the same queries converged, to results that agree to five digits."""
    expected_queries = [(row["index"], row["nu"], "converged") for row in expected_rows]
    assert [(row["index"], row["nu"], row["status"]) for row in rows] == expected_queries
    for column in ("max_abs", "max_von_mises", "reaction_top_y"):
        expected = [float(row[column]) for row in expected_rows]
        assert [float(row[column]) for row in rows] == pytest.approx(expected, rel=1e-5)


def wait_for_rows(folder, count):
    """Wait for about two minutes at most, until a running sweep has stored this many rows."""
    table = folder / "results.csv"
    for _ in range(60_000):
        if table.exists() and table.read_bytes().count(b"\n") > count:
            return
        time.sleep(0.002)
    pytest.fail("the sweep made no progress")


def test_the_folder_of_another_sweep_is_refused_and_left_unchanged(plate_model, tmp_path):
    original_rows = sweep_rows(small_plate(), tmp_path, samples=3)
    other_sweeps = [
        (small_plate(plane="strain"), {}, "plane was stress"),
        (small_plate(), {"seed": 1}, "seed 1"),
        (small_plate(), {"model": plate_model}, "model was none"),
    ]
    for problem, options, cause in other_sweeps:
        with pytest.raises(nhcs.InputError, match=cause):
            sweep_rows(problem, tmp_path, samples=3, **options)
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(nhcs.InputError, match=r"no sweep\.json"):
        sweep_rows(small_plate(), tmp_path, samples=3)
    assert read_rows(tmp_path) == original_rows


@pytest.mark.parametrize("seed", range(3))
def test_a_results_table_cut_at_any_byte_resumes(tmp_path, seed):
    complete_rows = sweep_rows(small_plate(), tmp_path, samples=20)
    table = tmp_path / "results.csv"
    content = table.read_bytes()
    first_row_start = content.index(b"\n") + 1
    cut = np.random.default_rng(seed).integers(first_row_start, len(content))
    table.write_bytes(content[:cut])
    assert_same_results(sweep_rows(small_plate(), tmp_path, samples=20), complete_rows)


def test_a_killed_sweep_resumes(serial_rows, tmp_path):
    with nhcs_process(*SWEEP_COMMAND, "-o", tmp_path, "--workers", 2) as process:
        wait_for_rows(tmp_path, np.random.default_rng(0).integers(50, 500))
        process.kill()
    problem = nhcs.load_case(PLATE_CASE)
    result = nhcs.run_sweep(problem, tmp_path, samples=SAMPLE_COUNT, workers=2, progress=False)
    assert 0 < result.resumed < SAMPLE_COUNT
    assert_same_results(read_rows(tmp_path), serial_rows)


def test_a_full_disk_leaves_whole_rows_and_the_sweep_resumes(serial_rows, tmp_path):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    with nhcs_process(*SWEEP_COMMAND, "-o", tmp_path, preexec_fn=limit_file_size) as process:
        _, stderr = process.communicate()
    assert "results so far are kept" in stderr
    assert process.returncode == 2

    stored_rows = read_rows(tmp_path)
    assert stored_rows
    assert_same_results(stored_rows, serial_rows[: len(stored_rows)])
    assert_same_results(sweep_plate_case(tmp_path), serial_rows)


def test_a_dask_cluster_gives_the_serial_results_though_a_worker_is_killed(
    serial_rows, plate_model, tmp_path
):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **CLUSTER_OPTIONS) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        address = cluster.scheduler_address
        worker_pid = next(iter(client.run(os.getpid).values()))
        running_sweep = pool.submit(sweep_plate_case, tmp_path / "classical", scheduler=address)
        wait_for_rows(tmp_path / "classical", 50)
        os.kill(worker_pid, signal.SIGKILL)
        assert not running_sweep.done()
        assert_same_results(running_sweep.result(), serial_rows)

        # A trained model reaches the workers too.
        options = {"samples": 40, "model": plate_model}
        cluster_rows = sweep_rows(small_plate(), tmp_path / "cluster", scheduler=address, **options)
        local_rows = sweep_rows(small_plate(), tmp_path / "local", **options)
        assert_same_results(cluster_rows, local_rows)


def test_a_lost_scheduler_gives_one_message_and_a_sweep_that_resumes(
    serial_rows, tmp_path, run, monkeypatch
):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, **CLUSTER_OPTIONS) as cluster:
        command = (*SWEEP_COMMAND, "--scheduler", cluster.scheduler_address)
        process = nhcs_process(*command, "-o", tmp_path / "out")
        wait_for_rows(tmp_path / "out", 50)
    with process:
        _, stderr = process.communicate(timeout=120)
    # The lines that begin with "Sweep" report progress.
    messages = [line for line in stderr.splitlines() if not line.startswith("Sweep")]
    assert (process.returncode, len(messages)) == (1, 1), messages
    assert "was lost" in messages[0]
    assert_same_results(sweep_plate_case(tmp_path / "out"), serial_rows)

    # A scheduler that is gone from the start is bad input, and no folder is made.
    monkeypatch.setattr("nhcs_fem.utils.executors.CONNECT_SECONDS", 0.5)
    status, _, _ = run(*command, "-o", "never")
    assert status == 2
    assert not (tmp_path / "never").exists()
