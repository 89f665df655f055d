"""The files of a transient solve: its .pvd series of frames, and its .csv history."""

import json
import signal
import time
from functools import partial

import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from nhcs_fem.results import time_history
from tests.support import MESHES, box, start_nhcs_process

PLATE = f"""mesh = "{(MESHES / "plate_with_hole.msh").as_posix()}"
physics = "poisson"
parameters.k = {{ range = [1, 2] }}
probes."=corner" = [1, 1]
domain.conductivity = "k"
domain.capacity = 1
"""
HEATED_PLATE = PLATE + 'boundary.hole.value = "sin(t)"\n'


def read_frames(path):
    """Read a .pvd series with PyVista, and return its grids by their times."""
    reader = pyvista.get_reader(path)
    frames = {}
    for frame_time in reader.time_values:
        reader.set_active_time_value(frame_time)
        frames[frame_time] = reader.read()[0]
    return frames


def read_history(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.fixture
def ten_step_case(tmp_path):
    """Write a case with ten steps and three frames. Its name must be escaped in the .pvd's XML."""
    case = HEATED_PLATE + "time = { end = 1, step = 0.1, frames = 3 }"
    (tmp_path / "a&b.toml").write_text(case)
    return "a&b.toml"


def test_the_command_writes_evenly_spaced_frames_and_every_step(run, ten_step_case, tmp_path):
    _, output, _ = run("solve", ten_step_case, "--json")
    report = json.loads(output)

    frames = read_frames(tmp_path / "a&b.pvd")
    assert list(frames) == pytest.approx([0, 1 / 3, 2 / 3, 1])
    # The hottest points are on the hole, where u = sin t.
    assert [grid["u"].max() for grid in frames.values()] == pytest.approx(np.sin(list(frames)))

    history = read_history("a&b.csv")
    assert len(history) == 11
    assert history[:, 0].tolist() == report["times"]
    assert history[:, 1].tolist() == report["history"]["probe_=corner"]
    assert history[-1, 1] == report["probes"]["=corner"]

    # A solution that is saved afterwards has the same last frame.
    nhcs.solve(nhcs.load_case(ten_step_case)).save("again.pvd")
    assert (read_frames(tmp_path / "again.pvd")[1]["u"] == frames[1]["u"]).all()


def test_a_sweep_of_a_transient_case_has_the_largest_value_over_all_times(
    run, ten_step_case, tmp_path
):
    status, _, _ = run("sweep", ten_step_case, "--samples", 2, "-o", "out")
    assert status == 0
    assert "max_abs_ever" in (tmp_path / "out" / "results.csv").read_text()


def test_a_csv_file_that_is_not_a_history_is_not_overwritten(run, tmp_path):
    (tmp_path / "a.toml").write_text(HEATED_PLATE + "time.end = 1")
    users_table = "time,k\n1,2\n"
    (tmp_path / "a.csv").write_text(users_table)
    status, _, _ = run("solve", "a.toml")
    assert status == 2
    assert (tmp_path / "a.csv").read_text() == users_table


def test_a_runaway_source_is_reported_with_its_time_and_leaves_its_frames(run, tmp_path):
    """The solution of u′ = u² is u = 1 / (1 − t), which is infinite at t = 1."""
    case = PLATE + 'domain.source = "u^2"\ntime = { end = 2, initial = 1, frames = 7 }'
    (tmp_path / "a.toml").write_text(case)
    status, _, message = run("solve", "a.toml")
    assert status == 1
    stop_time = float(message.partition("stopped at t = ")[2].split()[0])
    assert stop_time == pytest.approx(1, abs=2e-3)
    frames = read_frames(tmp_path / "a.pvd")
    ratios_to_exact = [grid["u"][0] * (1 - t) for t, grid in frames.items()]
    assert ratios_to_exact == pytest.approx([1] * 4, rel=0.01)


def test_ctrl_c_leaves_a_valid_series(tmp_path):
    case = HEATED_PLATE + "time = { end = 1000, step = 1e-3, frames = 1000 }"
    (tmp_path / "a.toml").write_text(case)
    # A shell starts a background job with SIGINT ignored, and the child would inherit that.
    reset_signal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = start_nhcs_process("solve", "a.toml", cwd=tmp_path, preexec_fn=reset_signal)
    third_frame = tmp_path / "a_frames" / "00002.vtu"
    deadline = time.monotonic() + 120
    try:
        while process.poll() is None and not third_frame.exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        _, message = process.communicate(timeout=30)
    finally:
        process.kill()
    assert "frames so far are in a.pvd" in message
    assert process.returncode != 0
    assert len(read_frames(tmp_path / "a.pvd")) >= 2
    assert len(read_history(tmp_path / "a.csv")) >= 2000


def test_a_history_that_another_program_has_locked_does_not_stop_the_solve(tmp_path, monkeypatch):
    def refuse_to_append(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(time_history, "atomic_append", refuse_to_append)
    problem = nhcs.Poisson(
        box(2, 1), domain={"capacity": 1, "source": 1}, time={"end": 1, "step": 0.1}
    )
    solution = nhcs.solve(problem, series=tmp_path / "a.pvd")
    assert any("open in another program" in warning for warning in solution.warnings)
    assert len(read_history(tmp_path / "a_frames" / "a.csv")) == 11
