"""Answers whose residual is small long before they are right: stiff parts, penalties and offsets."""

import csv
import warnings

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve
from skfem.models.poisson import laplace, mass, unit_load

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.train import train_by
from tests.support import LEFT, RIGHT, box, brief_recipe, halves, skfem_stiffness


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def layered(cells, length):
    """A bar of three equal layers, with uneven cells."""
    ticks = np.linspace(0, 1, 3 * cells + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    points = mesh.p.copy()
    points[1] += 0.1 * np.sin(np.pi * points[1]) * np.cos(5 * points[0])
    layers = {f"layer{i}": lambda x, i=i: np.floor(3 * x[0] / length) == i for i in range(3)}
    return skfem.MeshTri(points * length, mesh.t).with_subdomains(layers)


def in_series(x, length, conductivities):
    """The resistance from x = 0 to x, for a unit of area."""
    return sum(np.clip(x - i * length / 3, 0, length / 3) / k for i, k in enumerate(conductivities))


def right_or_warned(values, offset, rise, warned, factorised):
    """To 1e-6 of the variation; or with a warning of rounding, where a factorisation is not right either."""
    error, direct = (
        np.abs((np.asarray(v) - offset) - rise).max() / np.ptp(rise) for v in (values, factorised)
    )
    assert error <= 1e-6 or ("rounding" in warned and direct > max(error / 10, 1e-7)), (
        error,
        direct,
        warned,
    )


@settings(max_examples=40)
@given(
    cells=st.sampled_from([3, 20]),
    stiff=st.integers(0, 2),
    contrast=powers(0, 9),
    penalty=st.none() | powers(0, 20),
    offset=st.just(0.0) | powers(0, 12),
    unit=powers(-9, 9),
    length=powers(-4, 4),
)
def test_the_solve_the_sweep_and_the_plug_in_meet_the_closed_form(
    tmp_path_factory, cells, stiff, contrast, penalty, offset, unit, length
):
    mesh, k, flux = (
        layered(cells, length),
        unit * np.where(np.arange(3) == stiff, contrast, 1),
        unit / length,
    )
    transfer = penalty and penalty * flux
    rise = flux * (in_series(mesh.p[0], length, k) + (1 / transfer if penalty else 0))

    basis, K = skfem_stiffness(
        mesh, False, weight=k[(3 * mesh.p[0, mesh.t].mean(axis=0) / length).astype(int)]
    )
    west, east = (
        basis.boundary(lambda x, at=at: np.abs(x[0] - at) < 1e-9 * length) for at in (0, length)
    )
    load, held = flux * unit_load.assemble(east), np.flatnonzero(mesh.p[0] == 0)
    if penalty:
        system = (
            K + transfer * mass.assemble(west),
            load + transfer * offset * unit_load.assemble(west),
        )
    else:
        system = skfem.condense(K, load, x=np.full(basis.N, offset), D=held)
    factorised = skfem.solve(*system).copy()
    with warnings.catch_warnings(record=True, action="always") as caught:
        plugged = skfem.solve(
            *system, solver=nhcs.skfem_solver(basis, None if penalty else system[3])
        )
    right_or_warned(plugged, offset, rise, " ".join(str(w.message) for w in caught), factorised)

    end = {"transfer": transfer, "ambient": offset} if penalty else {"value": offset}
    places = np.linspace(0, basis.N - 1, 7).astype(int)
    problem = nhcs.Poisson(
        mesh,
        parameters={"q": 1},
        region={f"layer{i}": {"conductivity": value} for i, value in enumerate(k)},
        boundary={
            "west": {"where": "x == 0"} | end,
            "east": {"where": f"x > {0.999 * length}", "flux": f"q * {flux}"},
        },
        probes={i: mesh.p[:, i] for i in places},
    )
    solution = nhcs.solve(problem)
    right_or_warned(solution.values, offset, rise, " ".join(solution.warnings), factorised)
    if not solution.warnings:
        assert solution.field("flux")[:, 0] == pytest.approx(-flux, rel=1e-4)
        assert penalty or solution.reactions["west"] == pytest.approx(-flux * length, rel=1e-6)

    folder = tmp_path_factory.mktemp("sweep")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nhcs_fem.sweep.run.save_overview", lambda *_: None)
        nhcs.run_sweep(problem, folder, table=[{"q": q} for q in (2, -3, 5, 1)], progress=False)
    *_, row = csv.DictReader((folder / "results.csv").read_text().splitlines())
    swept = [float(row[f"probe_{i}"]) for i in places]
    right_or_warned(swept, offset, rise[places], row["message"], factorised[places])


def bar(cells, right, **tables):
    return nhcs.Poisson(
        halves(2, cells),
        boundary={"left": {"where": LEFT, "value": 1}, "right": {"where": RIGHT} | right},
        **tables,
    )


@pytest.mark.parametrize("cells", [6, 64])
def test_the_reaction_and_the_flux_of_a_stiff_side_are_those_of_the_soft_one(cells):
    solution = nhcs.solve(
        bar(
            cells,
            {"value": 0},
            region={"soft": {"conductivity": 6e7}},
            domain={"conductivity": 1e-3},
        )
    )
    flow = 1 / (0.5 / 6e7 + 0.5 / 1e-3)
    assert solution.reactions == pytest.approx({"left": flow, "right": -flow}, rel=1e-6)
    assert solution.field("flux")[:, 0] == pytest.approx(flow, rel=1e-5)
    assert solution.warnings == ()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("stiff", ["soft", "hard"])
def test_a_stiff_half_of_a_displaced_bar_carries_the_same_stress(dimension, stiff):
    rest = [0] * (dimension - 1)
    problem = nhcs.Elasticity(
        halves(dimension, {2: 40, 3: 8}[dimension]),
        domain={"young": 2e5, "poisson": 0},
        region={stiff: {"young": 2e14}},
        boundary={
            "left": {"where": LEFT, "displacement": [1, *rest]},
            "right": {"where": RIGHT, "pressure": -10},
        },
    )
    solution = nhcs.solve(problem)
    assert solution.values[:, 0].max() - 1 == pytest.approx(5 / 2e5, rel=1e-6)
    assert solution.field("von_mises") == pytest.approx(10, rel=1e-4)
    assert solution.reactions["left"] == pytest.approx([-10, *rest], abs=1e-5)


@pytest.mark.parametrize("start", [False, True])
def test_the_plug_in_solves_a_penalised_system(start):
    basis = skfem.Basis(box(2, 64), skfem.ElementTriP1())
    K, f, held, x = (
        laplace.assemble(basis),
        10 * unit_load.assemble(basis),
        basis.get_dofs(),
        basis.doflocs[0].copy(),
    )
    guess = np.zeros(basis.N)
    guess[held] = x[held]
    found = nhcs.skfem_solver(basis)(*skfem.penalize(K, f, x=x, D=held), guess if start else None)
    assert found == pytest.approx(skfem.solve(*skfem.condense(K, f, x=x, D=held)), abs=3e-8)


@pytest.mark.parametrize("elastic", [False, True])
def test_scattered_stiff_cells_hide_no_error_from_multigrid(elastic):
    mesh = box(2, 60, 0.2)
    centres = mesh.p[:, mesh.t].mean(axis=1)
    stiff = np.sin(23 * centres[0]) * np.sin(19 * centres[1] + 5 * centres[0]) > 0.2
    basis, K = skfem_stiffness(mesh, elastic, weight=np.where(stiff, 1e6, 1))
    A, b, _, I = skfem.condense(K, np.ones(basis.N), D=basis.get_dofs(lambda x: x[0] == 0))
    expected = spsolve(A, b)
    with warnings.catch_warnings(action="ignore"):
        assert nhcs.skfem_solver(basis, I)(A, b) == pytest.approx(
            expected, abs=1e-6 * expected.max()
        )


def test_an_offset_beyond_float64_is_named_and_a_constant_answer_is_not():
    def solved(**right):
        walls = {"left": {"where": LEFT, "value": 1e13}, "right": {"where": RIGHT} | right}
        return nhcs.solve(nhcs.Poisson(box(2, 8, 0.2), boundary=walls))

    assert "float64 rounding" in solved(flux=1).warnings[0]
    assert solved(transfer=3, ambient=1e13).warnings == ()


def test_a_trained_query_has_the_reactions_and_the_flux_of_a_stiff_side():
    tables = {"parameters": {"k": {"range": [1, 2]}}, "domain": {"conductivity": "k"}}
    problem = bar(6, {"value": 0}, region={"soft": {"conductivity": 1e9}}, **tables)
    recipe = brief_recipe(get_static_solver(problem))
    model = train_by(
        type(recipe)("default", (), recipe.sample_counts), problem, truth="min(1, 2 - 2*x)"
    )
    for solution in (model.solve({"k": 1.2}), model.solve_many([{"k": 1.2}] * 5)[4]):
        assert solution.method == "nhcs"
        assert solution.reactions == pytest.approx({"left": 2.4, "right": -2.4}, rel=1e-4)
        assert solution.field("flux")[:, 0] == pytest.approx(2.4, rel=1e-3)


@pytest.mark.parametrize("tolerance", [0.9, 0.1, 5e-3])
def test_a_loose_tolerance_is_quicker_and_is_not_taken_for_a_stall(tolerance):
    problem = nhcs.Poisson(box(2, 150), domain={"source": 1}, boundary={"all": {"value": 0}})
    loose, tight = nhcs.solve(problem, tolerance=tolerance), nhcs.solve(problem)
    assert loose.postprocessor.result.warnings == ()
    assert 1 < loose.iterations < tight.iterations
    assert np.abs(loose.values - tight.values).max() < tolerance * tight.values.max()
