"""A sweep resumes after it was cut short, and gives the same rows in several processes as in one.

A sweep solves many queries, each one set of values for the problem's parameters. It writes a row
for each to results.csv, and describes itself in sweep.json.

The expected rows are those of the same sweep, run to its end in this process.
"""

import logging
import os
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.support import small_plate, start_nhcs_process
from tests.sweep.helpers import PLATE_CASE, read_rows, sweep_rows

# This many queries take long enough for a test to interrupt them.
SAMPLE_COUNT = 1500
SWEEP_COMMAND = ("sweep", PLATE_CASE, "--samples", SAMPLE_COUNT)
CLUSTER_OPTIONS = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}
# These are exit statuses of `nhcs`, as docs/commands.md lists them.
EXIT_SOLVE_FAILED = 1
EXIT_BAD_INPUT_OR_FULL_DISK = 2


def sweep_plate_case(folder, **options):
    """Run or resume the sweep of `SWEEP_COMMAND` in this process, and return its rows."""
    return sweep_rows(nhcs.load_case(PLATE_CASE), folder, samples=SAMPLE_COUNT, **options)


@pytest.fixture(scope="module")
def serial_rows(tmp_path_factory):
    return sweep_plate_case(tmp_path_factory.mktemp("serial"))


def assert_same_results(rows, expected_rows):
    """Assert that the same queries converged, to results that agree to five digits."""
    expected_outcomes = [(row["index"], row["nu"], "converged") for row in expected_rows]
    assert [(row["index"], row["nu"], row["status"]) for row in rows] == expected_outcomes
    for column in ("max_abs", "max_von_mises", "reaction_top_y"):
        expected = [float(row[column]) for row in expected_rows]
        assert [float(row[column]) for row in rows] == pytest.approx(expected, rel=1e-5)


def wait_for_rows(folder, count):
    """Wait until a running sweep has stored `count` rows. Fail after about two minutes."""
    timeout_seconds = 120
    poll_seconds = 0.002
    table = folder / "results.csv"
    for _ in range(round(timeout_seconds / poll_seconds)):
        if table.exists() and table.read_bytes().count(b"\n") > count:
            return
        time.sleep(poll_seconds)
    pytest.fail("the sweep made no progress")


def test_the_folder_of_another_sweep_is_refused_and_left_unchanged(plate_model, tmp_path):
    original_rows = sweep_rows(small_plate(), tmp_path, samples=3)
    # Each entry has a problem, its options, and the words of the refusal that say what differs
    # from the stored sweep.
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
def test_a_results_table_cut_at_a_random_byte_resumes(tmp_path, seed):
    complete_rows = sweep_rows(small_plate(), tmp_path, samples=20)
    table = tmp_path / "results.csv"
    content = table.read_bytes()
    first_row_start = content.index(b"\n") + 1
    cut = np.random.default_rng(seed).integers(first_row_start, len(content))
    table.write_bytes(content[:cut])
    assert_same_results(sweep_rows(small_plate(), tmp_path, samples=20), complete_rows)


def test_a_killed_sweep_resumes(serial_rows, tmp_path):
    with start_nhcs_process(*SWEEP_COMMAND, "-o", tmp_path, "--workers", 2) as process:
        wait_for_rows(tmp_path, count=432)  # Any count well short of the whole sweep would do.
        process.kill()
    problem = nhcs.load_case(PLATE_CASE)
    result = nhcs.run_sweep(problem, tmp_path, samples=SAMPLE_COUNT, workers=2, progress=False)
    rows_kept_from_first_run = result.resumed
    assert 0 < rows_kept_from_first_run < SAMPLE_COUNT
    assert_same_results(read_rows(tmp_path), serial_rows)


def test_a_full_disk_leaves_whole_rows_and_the_sweep_resumes(serial_rows, tmp_path):
    max_file_bytes = 200_000  # The table reaches this size partway through the sweep.

    def limit_file_size():
        # With this signal ignored, a write past the limit fails as on a full disk, and does not
        # kill the process.
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_file_bytes, max_file_bytes))

    with start_nhcs_process(*SWEEP_COMMAND, "-o", tmp_path, preexec_fn=limit_file_size) as process:
        _, stderr = process.communicate()
    assert "results so far are kept" in stderr
    assert process.returncode == EXIT_BAD_INPUT_OR_FULL_DISK

    stored_rows = read_rows(tmp_path)
    assert stored_rows
    assert_same_results(stored_rows, serial_rows[: len(stored_rows)])
    assert_same_results(sweep_plate_case(tmp_path), serial_rows)


def test_a_dask_cluster_gives_the_serial_results_with_a_killed_worker_and_with_a_model(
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
        running_sweep = pool.submit(sweep_plate_case, tmp_path / "no_model", scheduler=address)
        wait_for_rows(tmp_path / "no_model", count=50)
        os.kill(worker_pid, signal.SIGKILL)
        assert not running_sweep.done()
        assert_same_results(running_sweep.result(), serial_rows)

        # A trained model reaches the workers too. This shares the cluster, which is slow to start.
        options = {"samples": 40, "model": plate_model}
        cluster_rows = sweep_rows(small_plate(), tmp_path / "cluster", scheduler=address, **options)
        local_rows = sweep_rows(small_plate(), tmp_path / "local", **options)
        assert_same_results(cluster_rows, local_rows)


def test_a_sweep_resumes_after_losing_its_scheduler_and_does_not_start_without_one(
    serial_rows, tmp_path, run, monkeypatch
):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, **CLUSTER_OPTIONS) as cluster:
        command = (*SWEEP_COMMAND, "--scheduler", cluster.scheduler_address)
        process = start_nhcs_process(*command, "-o", tmp_path / "out")
        wait_for_rows(tmp_path / "out", count=50)
    # Leaving the block above closed the cluster, so the running sweep has lost its scheduler.
    with process:
        _, stderr = process.communicate(timeout=120)
    # The lines that begin with "Sweep" report progress.
    messages = [line for line in stderr.splitlines() if not line.startswith("Sweep")]
    assert process.returncode == EXIT_SOLVE_FAILED, messages
    assert len(messages) == 1, messages
    assert "was lost" in messages[0]
    assert_same_results(sweep_plate_case(tmp_path / "out"), serial_rows)

    # A scheduler that is gone from the start is bad input, and no folder is made.
    monkeypatch.setattr("nhcs_fem.utils.executors.CONNECT_SECONDS", 0.5)
    status, _, _ = run(*command, "-o", tmp_path / "never")
    assert status == EXIT_BAD_INPUT_OR_FULL_DISK
    assert not (tmp_path / "never").exists()


def test_another_programs_sweep_json_is_refused_without_advice_to_upgrade(tmp_path):
    (tmp_path / "sweep.json").write_text('{"format": "another tool", "version": 1}')
    with pytest.raises(nhcs.InputError, match="not written by nhcs-fem"):
        nhcs.run_sweep(small_plate(), tmp_path, samples=2, progress=False)
