"""Training on measurements, from sensors or from field files, in place of a ground truth.

The ground truth is the accurate computed solution that a model is usually trained on.
"""

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.measurements import split_measurements
from tests.support import LEFT, RIGHT, box, relative_mse, two_region_box


def heated_square(mesh, **options):
    """Make a square with u = 0 on its left side, and an inflow of 1 + a y on its right."""
    return nhcs.Poisson(
        mesh,
        parameters={"a": {"range": [-1, 1]}},
        boundary={"hot": {"where": LEFT, "value": 0}, "end": {"where": RIGHT, "flux": "1 + a*y"}},
        **options,
    )


def write_sensor_log(path, problem, sensors):
    """Write the problem's probes for five values of `a`, as a European spreadsheet might.

    The file is in UTF-16, with a title line, semicolons, decimal commas and a missing reading.
    """
    lines = ["Rig 4;;;", "A;X;Y;U"]
    for a in np.linspace(-1, 1, 5):
        readings = nhcs.solve(problem, {"a": a}).probes.values()
        for (x, y), u in zip(sensors, readings, strict=True):
            lines.append(f"{a};{x};{y};{u}".replace(".", ","))
    lines.append("0;0,5;0,5;")
    path.write_text("\n".join(lines), encoding="utf-16")


def read_and_split(problem, path):
    """Return the samples to fit and the samples to hold out."""
    return split_measurements(get_static_solver(problem).discretisation, path, seed=0)


def test_sensors_reveal_a_layer_that_conducts_a_hundred_times_less(tmp_path):
    sensors = np.random.default_rng(0).uniform(size=(40, 2))
    actual = heated_square(
        two_region_box(2, 6),
        region={"hard": {"conductivity": 0.01}},
        probes=dict(enumerate(sensors)),
    )
    write_sensor_log(tmp_path / "rig.csv", actual, sensors)
    nominal = heated_square(box(2, 6))
    model = nhcs.train(nominal, data=tmp_path / "rig.csv", progress=False)

    query = {"a": 0.3}
    assert relative_mse(model.solve(query).values, nhcs.solve(actual, query).values) < 1e-3

    model.save_material(tmp_path / "material.vtu")
    grid = meshio.read(tmp_path / "material.vtu")
    is_in_layer = grid.points[grid.cells[0].data, 0].mean(axis=1) > 0.5
    conductivity = grid.cell_data["conductivity"][0]
    assert np.median(conductivity[is_in_layer]) == pytest.approx(0.01, rel=0.3)

    # With a = 0, the unit inflow crosses both materials from right to left.
    flux = model.solve({"a": 0}).field("flux")
    assert np.median(flux[:, 0]) == pytest.approx(-1, rel=0.3)


@pytest.mark.parametrize("cells", [4, 7], ids=["same mesh", "another mesh"])
def test_field_files_are_read_from_the_same_mesh_or_another(tmp_path, cells):
    (tmp_path / "runs").mkdir()
    table = "a,file\n"
    for a in range(10):
        linear_field = nhcs.Poisson(box(2, cells), boundary={"all": {"value": f"{a}*x + y"}})
        nhcs.solve(linear_field).save(tmp_path / "runs" / f"{a}.vtu")
        table += f"{a},runs\\{a}.vtu\n"  # The backslash is a Windows separator.
    (tmp_path / "runs.csv").write_text(table)

    problem = heated_square(box(2, 4))
    training, held_out = read_and_split(problem, tmp_path / "runs.csv")
    assert (len(training), len(held_out)) == (8, 2)
    training_values = {query["a"] for query in training.queries}
    assert training_values.isdisjoint(query["a"] for query in held_out.queries)
    x, y, _ = problem.mesh.points.T
    assert training.values[:, 0] == pytest.approx(training.queries[0]["a"] * x + y)


@pytest.fixture
def problem_with_capital_u():
    """A problem whose parameter `U` is the capital of `u`, the name of the column of readings."""
    return nhcs.Poisson(
        box(2, 4), parameters={"U": {"range": [1, 2]}}, boundary={"all": {"value": "U"}}
    )


def test_a_column_with_the_exact_name_wins_over_one_in_other_capitals(
    problem_with_capital_u, tmp_path
):
    path = tmp_path / "readings.csv"
    rows = "".join(f"{sensor},1.5,0.{sensor},0.5,7\n" for sensor in range(10))
    path.write_text("sensor,U,x,y,u\n" + rows)
    training, _ = read_and_split(problem_with_capital_u, path)
    assert training.queries == [{"U": 1.5}]
    assert np.nanmax(training.values) == 7


def test_readings_need_a_column_for_each_parameter(problem_with_capital_u, tmp_path):
    path = tmp_path / "readings.csv"
    path.write_text("x,y,u\n" + "0.5,0.5,7\n" * 10)
    with pytest.raises(nhcs.InputError, match="no column for U"):
        nhcs.train(problem_with_capital_u, data=path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "list of"),
        ([({}, np.ones(3))], r"shape \(25,\)"),
        ([({}, np.full(25, np.nan))], "finite"),
        ([({}, [[5, 5]], [1])], "outside"),
        ([({}, [[0, 0]], [1])], "at least 10"),
    ],
)
def test_bad_measurements_are_refused(data, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.train(heated_square(box(2, 4)), data=data)
