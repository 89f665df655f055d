"""Transient heat and motion."""

import json
import signal
import time
import tracemalloc
from functools import partial

import numpy as np
import pytest
import pyvista
import skfem
from scipy.special import erfc

import nhcs_fem as nhcs
from tests.support import LEFT, MESHES, RIGHT, box, nhcs_process

BAR = skfem.MeshTri.init_tensor(np.linspace(0, 1, 41), [0, 0.025])
CASE = f"""mesh = "{(MESHES / "plate_with_hole.msh").as_posix()}"
physics = "poisson"
parameters.k = {{ range = [1, 2] }}
domain = {{ conductivity = "k", capacity = 1 }}
boundary.hole.value = "sin(t)"
probes."=corner" = [1, 1]
"""


def heated(mesh, span, boundary, order=2, **domain):
    return nhcs.Poisson(
        mesh,
        order=order,
        domain={"capacity": 1} | domain,
        boundary=boundary,
        time=span,
        probes={"p": [0.1, 0, 0]},
    )


def rod(span, boundary, mesh=BAR, **options):
    material = {"young": 1, "poisson": 0, "density": 1}
    return nhcs.Elasticity(
        mesh,
        domain=material,
        boundary=boundary,
        time=span,
        probes={"end": [1, 0, 0]},
        **{"order": 2} | options,
    )


@pytest.mark.parametrize("kind", ["heat", "nonlinear heat", "motion", "large motion"])
def test_steps_are_of_second_order(kind):
    def error(steps):
        """Each answer is quadratic in space, so the mesh adds no error."""
        span, x = {"end": 1, "step": 1 / steps}, nhcs.read_mesh(mesh := box(2, 2)).points[:, 0]
        if kind == "heat":
            held = {"all": {"value": "x^2 * cos(3*t)"}}
            problem = heated(
                mesh, span | {"initial": "x^2"}, held, source="-3*x^2*sin(3*t) - 2*cos(3*t)"
            )
            return np.abs(nhcs.solve(problem).values - x**2 * np.cos(3)).max()
        if kind == "nonlinear heat":
            return abs(
                nhcs.solve(
                    heated(mesh, span | {"initial": 1}, {}, capacity="u", source="-u^3")
                ).values[0]
                - 0.5
            )
        material = {"young": 1, "poisson": 0, "density": 2, "body_force": ["2*cos(3*t)", 0]}
        free = nhcs.Elasticity(
            mesh, domain=material, time=span, law="linear" if kind == "motion" else "stvk"
        )
        return abs(nhcs.solve(free).values[0, 0] - (1 - np.cos(3)) / 9)

    errors = [error(steps) for steps in (20, 40, 80)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.25)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("shock", "delay"), [(1, 0), ("where(t > 0.05, 1, 0)", 0.05)])
def test_a_thermal_shock_does_not_ring(order, shock, delay):
    solution = nhcs.solve(
        heated(BAR, {"end": 0.2, "step": 0.01}, {"hot": {"where": LEFT, "value": shock}}, order)
    )
    near, inflow = (
        solution.history["probe_p"],
        solution.history["reaction_hot"][round(100 * delay) + 1 :],
    )
    assert np.diff(near).min() > -1e-9
    assert solution.history["max_abs"].max() < 1 + 1e-9
    assert (np.diff(inflow) < 0).all() and inflow[-1] > 0
    assert near[-1] == pytest.approx(erfc(0.05 / (0.2 - delay) ** 0.5), abs=3e-3)


def test_chosen_steps_find_a_short_pulse_and_given_ones_that_skip_it_say_so():
    pulse = {"in": {"where": LEFT, "flux": "where(t > 7.03 and t < 7.08, 20, 0)"}}
    chosen = nhcs.solve(heated(BAR, {"end": 20}, pulse))
    assert chosen.values == pytest.approx(1, rel=0.02)
    assert len(chosen.times) < 600
    assert "skips a pulse" in nhcs.solve(heated(BAR, {"end": 20, "step": 1}, pulse)).warnings[0]


def test_steps_that_are_too_long_get_a_warning():
    shaken = {"root": {"where": LEFT, "displacement": ["sin(t)^3 / 100", 0]}}
    long, short = (
        " ".join(nhcs.solve(rod({"end": 12, "step": h}, shaken)).warnings) for h in (0.5, 0.02)
    )
    assert ("too long" in long, "too long" in short) == (True, False)


@pytest.mark.parametrize(
    ("order", "law", "within"),
    [(1, "linear", 1e-11), (2, "linear", 1e-11), (1, "stvk", 1e-5), (1, "neo-hookean", 1e-3)],
)
def test_undamped_motion_keeps_its_energy_over_a_thousand_steps(order, law, within):
    spin = {"end": 100, "step": 0.1, "velocity": ["(0.5 - y)/10 + x/50", "(x - 0.5)/10"]}
    history = nhcs.solve(rod(spin, {}, box(2, 3, 0.2), order=order, law=law)).history
    energy = history["kinetic_energy"] + history["strain_energy"]
    assert np.ptp(energy) < within * energy[0]
    assert history["strain_energy"].max() > 0.01 * energy[0]
    assert (history["max_abs"].max() < 3.5) == (
        law != "linear"
    )  # it turns, where a linear one only spreads


@pytest.mark.parametrize("span", [{"end": 4, "step": 0.005}, {"end": 4}])
def test_a_suddenly_pulled_rod_reaches_twice_its_static_stretch_when_the_wave_is_back(span):
    ends = {
        "root": {"where": LEFT, "displacement": [0, 0]},
        "tip": {"where": RIGHT, "traction": [1, 0]},
    }
    solution = nhcs.solve(rod(span, ends))
    times, history = solution.times, solution.history
    assert history["probe_end_x"] == pytest.approx(2 - np.abs(times - 2), abs=0.02)
    assert np.median(history["reaction_root_x"][abs(times - 2) < 0.8]) == pytest.approx(
        -0.05, rel=0.02
    )


def test_a_support_that_accelerates_a_stiff_body_carries_its_inertia():
    moved = {"root": {"where": LEFT, "displacement": ["sin(t)^4", 0]}}
    stiff = nhcs.Elasticity(
        box(2, 3),
        order=2,
        domain={"young": 1e5, "poisson": 0.3, "density": 3},
        boundary=moved,
        time={"end": 2, "step": 0.002},
    )
    solution = nhcs.solve(stiff)
    sine = np.sin(solution.times)
    assert solution.history["reaction_root_x"] == pytest.approx(
        3 * (12 * sine**2 - 16 * sine**4), abs=0.03
    )
    assert solution.field("velocity")[:, 0] == pytest.approx(
        4 * np.sin(2) ** 3 * np.cos(2), rel=1e-3
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_heat_and_motion_are_scikit_fems(dimension, either_solver):
    mesh, zero, span = (
        box(dimension, 9 - 2 * dimension, 0.2),
        [0] * dimension,
        {"end": 1, "step": 1 / 70},
    )
    sides = {
        "a": {"where": LEFT, "value": "2 + sin(9*t*y)"},
        "b": {"where": RIGHT, "transfer": 3, "ambient": "t"},
    }
    ends = {"a": {"where": LEFT, "displacement": zero}, "b": {"where": RIGHT, "pressure": "t*y"}}
    for problem in (
        heated(mesh, span | {"initial": "x"}, sides, capacity=2),
        rod(span, ends, mesh),
    ):
        ours, theirs = nhcs.solve(problem), nhcs.solve_reference(problem)
        for name, column in theirs.history.items():
            assert ours.history[name] == pytest.approx(column, rel=1e-5, abs=1e-5), name


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        problem = heated(
            box(2, 30), {"end": 1, "step": 1 / steps}, {"hot": {"where": LEFT, "value": "t"}}
        )
        tracemalloc.start()
        nhcs.solve(problem)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(20)
    assert peak(400) < 1.05 * peak(40)


def frames(path):
    reader = pyvista.get_reader(path)
    for instant in reader.time_values:
        reader.set_active_time_value(instant)
        yield instant, reader.read()[0]


def test_the_command_writes_evenly_spaced_frames_and_every_step(run, tmp_path):
    (tmp_path / "a&b.toml").write_text(f"{CASE}time = {{ end = 1, step = 0.1, frames = 3 }}")
    answer = json.loads(run("solve", "a&b.toml", "--json")[1])
    series, table = (
        dict(frames(tmp_path / "a&b.pvd")),
        np.loadtxt("a&b.csv", delimiter=",", skiprows=1),
    )
    assert list(series) == pytest.approx([0, 1 / 3, 2 / 3, 1])
    assert [grid["u"].max() for grid in series.values()] == pytest.approx(np.sin(list(series)))
    assert table[:, :2].T.tolist() == [answer["times"], answer["history"]["probe_=corner"]]
    assert (len(table), table[-1, 1]) == (11, answer["probes"]["=corner"])
    nhcs.solve(nhcs.load_case("a&b.toml")).save("again.pvd")
    assert (dict(frames(tmp_path / "again.pvd"))[1]["u"] == series[1]["u"]).all()
    assert run("sweep", "a&b.toml", "--samples", 2, "-o", "out")[0] == 0
    assert "max_abs_ever" in (tmp_path / "out" / "results.csv").read_text()


def test_a_table_of_the_users_is_not_overwritten(run, tmp_path):
    (tmp_path / "a.toml").write_text(f"{CASE}time.end = 1")
    (tmp_path / "a.csv").write_text("time,k\n1,2\n")
    assert (run("solve", "a.toml")[0], (tmp_path / "a.csv").read_text()) == (2, "time,k\n1,2\n")


def test_a_source_that_runs_away_is_named_with_its_time_and_leaves_its_frames(run, tmp_path):
    case = CASE.replace('boundary.hole.value = "sin(t)"', "").replace(
        "capacity = 1", 'capacity = 1, source = "u^2"'
    )
    (tmp_path / "a.toml").write_text(f"{case}time = {{ end = 2, initial = 1, frames = 7 }}")
    status, _, message = run("solve", "a.toml")
    assert status == 1
    assert float(message.partition("stopped at t = ")[2].split()[0]) == pytest.approx(1, abs=2e-3)
    assert [grid["u"][0] * (1 - t) for t, grid in frames(tmp_path / "a.pvd")] == pytest.approx(
        [1] * 4, rel=0.01
    )


def test_ctrl_c_leaves_a_valid_series(tmp_path):
    (tmp_path / "a.toml").write_text(f"{CASE}time = {{ end = 1000, step = 1e-3, frames = 1000 }}")
    # A shell starts a background job with SIGINT ignored, and the child would inherit that.
    reset_signal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = nhcs_process("solve", "a.toml", cwd=tmp_path, preexec_fn=reset_signal)
    deadline = time.monotonic() + 120
    try:
        while process.poll() is None and not (tmp_path / "a_frames" / "00002.vtu").exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        message = process.communicate(timeout=30)[1]
    finally:
        process.kill()
    assert "frames so far are in a.pvd" in message
    assert process.returncode != 0
    assert len(dict(frames(tmp_path / "a.pvd"))) >= 2
    assert len(np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)) >= 2000


def test_parameters_called_t_and_u_keep_their_meaning():
    problem = nhcs.Poisson(
        box(2, 2),
        parameters={"t": 3, "u": 2},
        domain={"capacity": "u", "source": "t"},
        time={"end": 4},
    )
    assert nhcs.solve(problem).values == pytest.approx(6)


@pytest.mark.parametrize(
    ("span", "domain", "cause"),
    [
        ({"end": 1}, {}, "capacity is missing"),
        ({"end": 1, "step": 1e-9}, {"capacity": 1}, "from 1 to 2,000,000"),
        ({"end": 1, "step": 2}, {"capacity": 1}, "0.5 steps"),
        ({"end": 1, "frames": 10**7}, {"capacity": 1}, "frames must be"),
        ({"end": -1}, {"capacity": 1}, "end must be positive"),
        ({}, {"capacity": 1}, "needs an end"),
        ({"end": 1, "velocity": 1}, {"capacity": 1}, 'unknown key "velocity"'),
        ({"end": 1}, {"capacity": "1 + t"}, "Only loads and held values"),
        (None, {"source": "t"}, r"only in a case with a \[time\]"),
    ],
)
def test_what_cannot_be_marched_is_refused_at_once(span, domain, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.Poisson(box(2, 2), domain=domain, time=span)
