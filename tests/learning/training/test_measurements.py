import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.measurements import split_measurements
from tests.support import LEFT, RIGHT, box, halves, relative_mse

TABLES = {
    "parameters": {"a": {"range": [-1, 1]}},
    "boundary": {"hot": {"where": LEFT, "value": 0}, "end": {"where": RIGHT, "flux": "1 + a*y"}},
}


def test_sensors_reveal_a_layer_that_conducts_a_hundred_times_less(tmp_path):
    nominal, sensors = (
        nhcs.Poisson(box(2, 6), **TABLES),
        np.random.default_rng(0).uniform(size=(40, 2)),
    )
    actual = nhcs.Poisson(
        halves(2, 6),
        region={"hard": {"conductivity": 0.01}},
        probes=dict(enumerate(sensors)),
        **TABLES,
    )
    lines = ["Rig 4;;;", "A;X;Y;U"]
    for a in np.linspace(-1, 1, 5):
        readings = nhcs.solve(actual, {"a": a}).probes.values()
        lines += [
            f"{a};{x};{y};{u}".replace(".", ",")
            for (x, y), u in zip(sensors, readings, strict=True)
        ]
    (tmp_path / "rig.csv").write_text("\n".join([*lines, "0;0,5;0,5;"]), encoding="utf-16")
    model = nhcs.train(nominal, data=tmp_path / "rig.csv", progress=False)
    assert (
        relative_mse(model.solve({"a": 0.3}).values, nhcs.solve(actual, {"a": 0.3}).values) < 1e-3
    )
    model.save_material(tmp_path / "found.vtu")
    found = meshio.read(tmp_path / "found.vtu")
    right = found.points[found.cells[0].data, 0].mean(axis=1) > 0.5
    assert np.median(found.cell_data["conductivity"][0][right]) == pytest.approx(0.01, rel=0.3)
    assert np.median(model.solve({"a": 0}).field("flux")[:, 0]) == pytest.approx(-1, rel=0.3)


@pytest.mark.parametrize("cells", [4, 7])
def test_field_files_are_read_from_this_mesh_or_another(tmp_path, cells):
    (tmp_path / "runs").mkdir()
    for a in range(10):
        nhcs.solve(nhcs.Poisson(box(2, cells), boundary={"all": {"value": f"{a}*x + y"}})).save(
            tmp_path / "runs" / f"{a}.vtu"
        )
    (tmp_path / "runs.csv").write_text(
        "a,file\n" + "".join(f"{a},runs\\{a}.vtu\n" for a in range(10))
    )
    problem = nhcs.Poisson(box(2, 4), **TABLES)
    fitted, held_out = split_measurements(
        get_static_solver(problem).discretisation, tmp_path / "runs.csv", 0
    )
    assert (len(fitted), len(held_out)) == (8, 2)
    assert not {q["a"] for q in fitted.queries} & {q["a"] for q in held_out.queries}
    assert fitted.values[:, 0] == pytest.approx(
        problem.mesh.points @ [fitted.queries[0]["a"], 1, 0]
    )


def test_readings_need_a_column_for_each_parameter_and_an_exact_name_wins(tmp_path):
    problem = nhcs.Poisson(
        box(2, 4), parameters={"U": {"range": [1, 2]}}, boundary={"all": {"value": "U"}}
    )
    (tmp_path / "a.csv").write_text(
        "sensor,U,x,y,u\n" + "".join(f"{i},1.5,0.{i},0.5,7\n" for i in range(10))
    )
    fitted = split_measurements(get_static_solver(problem).discretisation, tmp_path / "a.csv", 0)[0]
    assert (fitted.queries, np.nanmax(fitted.values)) == ([{"U": 1.5}], 7)
    (tmp_path / "a.csv").write_text("x,y,u\n" + "0.5,0.5,7\n" * 10)
    with pytest.raises(nhcs.InputError, match="no column for U"):
        nhcs.train(problem, data=tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([], "list of"),
        ([({}, np.ones(3))], r"shape \(25,\)"),
        ([({}, np.full(25, np.nan))], "finite"),
        ([({}, [[5, 5]], [1])], "outside"),
        ([({}, [[0, 0]], [1])], "at least 10"),
    ],
)
def test_bad_data_are_refused(data, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.train(nhcs.Poisson(box(2, 4), **TABLES), data=data)
