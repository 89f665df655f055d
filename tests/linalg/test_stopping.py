"""The stopping rule, on answers whose residual is small long before they are right.

Stiff parts, penalties and large offsets all have that effect.
"""

import csv
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve
from skfem.models.poisson import laplace, mass, unit_load

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.models.diagonal import DiagonalModel
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.train import run_training
from tests.support import LEFT, RIGHT, box, brief_recipe, skfem_stiffness, two_region_box


def powers_of_ten(lowest, highest):
    """Make a strategy for numbers whose exponent of ten lies in a range."""
    return st.floats(lowest, highest).map(lambda exponent: 10.0**exponent)


@dataclass
class LayeredBar:
    """Conduction along a square of three equal layers in series, which has a closed form.

    A flux enters at x = length. The end x = 0 has the Dirichlet value `offset`, or, if there is a
    `transfer` coefficient, it exchanges heat with that ambient value.
    """

    cells_per_layer: int
    length: float
    conductivities: np.ndarray
    flux: float
    transfer: float | None
    offset: float

    @cached_property
    def mesh(self):
        """Triangles of uneven shapes, with a region for each layer."""
        ticks = np.linspace(0, 1, 3 * self.cells_per_layer + 1)
        grid = skfem.MeshTri.init_tensor(ticks, ticks)
        points = grid.p.copy()
        points[1] += 0.1 * np.sin(np.pi * points[1]) * np.cos(5 * points[0])
        layers = {f"layer{i}": lambda x, i=i: self.layer_at(x[0]) == i for i in range(3)}
        return skfem.MeshTri(points * self.length, grid.t).with_subdomains(layers)

    def layer_at(self, x):
        return np.floor(3 * x / self.length).astype(int)

    @cached_property
    def exact_rise(self):
        """The value above the offset at each vertex: the flux times the resistance from x = 0."""
        x = self.mesh.p[0]
        resistance = sum(
            np.clip(x - layer * self.length / 3, 0, self.length / 3) / conductivity
            for layer, conductivity in enumerate(self.conductivities)
        )
        if self.transfer:
            resistance = resistance + 1 / self.transfer
        return self.flux * resistance

    @cached_property
    def probed_vertices(self):
        return np.linspace(0, self.mesh.nvertices - 1, 7).astype(int)

    def assemble_with_skfem(self):
        """Return the basis, the arguments of `skfem.solve`, and the free dofs if any are fixed."""
        mesh = self.mesh
        cell_layers = self.layer_at(mesh.p[0, mesh.t].mean(axis=0))
        basis, stiffness = skfem_stiffness(
            mesh, elastic=False, weight=self.conductivities[cell_layers]
        )
        west = basis.boundary(lambda x: np.abs(x[0]) < 1e-9 * self.length)
        east = basis.boundary(lambda x: np.abs(x[0] - self.length) < 1e-9 * self.length)
        load = self.flux * unit_load.assemble(east)
        if self.transfer:
            matrix = stiffness + self.transfer * mass.assemble(west)
            load = load + self.transfer * self.offset * unit_load.assemble(west)
            return basis, (matrix, load), None
        fixed_dofs = np.flatnonzero(mesh.p[0] == 0)
        system = skfem.condense(stiffness, load, x=np.full(basis.N, self.offset), D=fixed_dofs)
        return basis, system, system[3]

    def make_problem(self):
        """State the same problem in nhcs-fem, with a parameter q that multiplies the flux."""
        if self.transfer:
            west_condition = {"transfer": self.transfer, "ambient": self.offset}
        else:
            west_condition = {"value": self.offset}
        regions = {
            f"layer{layer}": {"conductivity": conductivity}
            for layer, conductivity in enumerate(self.conductivities)
        }
        return nhcs.Poisson(
            self.mesh,
            parameters={"q": 1},
            region=regions,
            boundary={
                "west": {"where": "x == 0"} | west_condition,
                "east": {"where": f"x > {0.999 * self.length}", "flux": f"q * {self.flux}"},
            },
            probes={vertex: self.mesh.p[:, vertex] for vertex in self.probed_vertices},
        )

    def assert_right_or_warned(self, values, messages, superlu_values, vertices=slice(None)):
        """Require an error within 1e-6 of the variation, or else a warning of rounding.

        The warning excuses an error only where SuperLU's answer is not right either.
        """
        rise = self.exact_rise[vertices]

        def measure_error(field):
            return np.abs((np.asarray(field) - self.offset) - rise).max() / np.ptp(rise)

        error = measure_error(values)
        superlu_error = measure_error(superlu_values[vertices])
        is_excused = "rounding" in messages and superlu_error > max(error / 10, 1e-7)
        assert error <= 1e-6 or is_excused, (error, superlu_error, messages)


def sweep_to_last_row(problem, folder):
    """Sweep over a batch of values of q, and return the row of the last, which is q = 1."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nhcs_fem.sweep.run.save_overview", lambda *_: None)
        nhcs.run_sweep(problem, folder, table=[{"q": q} for q in (2, -3, 5, 1)], progress=False)
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    return rows[-1]


@settings(max_examples=40)
@given(
    cells_per_layer=st.sampled_from([3, 20]),
    stiff_layer=st.integers(0, 2),
    contrast=powers_of_ten(0, 9),
    penalty=st.none() | powers_of_ten(0, 20),
    offset=st.just(0.0) | powers_of_ten(0, 12),
    conductivity=powers_of_ten(-9, 9),
    length=powers_of_ten(-4, 4),
)
def test_the_solve_the_sweep_and_the_plug_in_meet_the_closed_form_of_a_layered_bar(
    tmp_path_factory, cells_per_layer, stiff_layer, contrast, penalty, offset, conductivity, length
):
    flux = conductivity / length
    bar = LayeredBar(
        cells_per_layer=cells_per_layer,
        length=length,
        conductivities=conductivity * np.where(np.arange(3) == stiff_layer, contrast, 1),
        flux=flux,
        transfer=None if penalty is None else penalty * flux,
        offset=offset,
    )
    basis, system, free_dofs = bar.assemble_with_skfem()
    superlu_values = skfem.solve(*system).copy()

    with warnings.catch_warnings(record=True, action="always") as caught:
        plug_in_values = skfem.solve(*system, solver=nhcs.skfem_solver(basis, free_dofs))
    messages = " ".join(str(warning.message) for warning in caught)
    bar.assert_right_or_warned(plug_in_values, messages, superlu_values)

    problem = bar.make_problem()
    solution = nhcs.solve(problem)
    bar.assert_right_or_warned(solution.values, " ".join(solution.warnings), superlu_values)
    if not solution.warnings:
        assert solution.field("flux")[:, 0] == pytest.approx(-flux, rel=1e-4)
        if penalty is None:
            assert solution.reactions["west"] == pytest.approx(-flux * length, rel=1e-6)

    row = sweep_to_last_row(problem, tmp_path_factory.mktemp("sweep"))
    swept_values = [float(row[f"probe_{vertex}"]) for vertex in bar.probed_vertices]
    bar.assert_right_or_warned(swept_values, row["message"], superlu_values, bar.probed_vertices)


def make_two_material_bar(cells, left_conductivity, **tables):
    """Make a unit square with the value 1 at x = 0 and 0 at x = 1, whose left half differs."""
    return nhcs.Poisson(
        two_region_box(2, cells),
        region={"soft": {"conductivity": left_conductivity}},
        boundary={"left": {"where": LEFT, "value": 1}, "right": {"where": RIGHT, "value": 0}},
        **tables,
    )


@pytest.mark.parametrize("cells", [6, 64])
def test_the_reaction_and_the_flux_of_a_stiff_side_are_those_of_the_soft_one(cells):
    problem = make_two_material_bar(cells, left_conductivity=6e7, domain={"conductivity": 1e-3})
    solution = nhcs.solve(problem)
    flux = 1 / (0.5 / 6e7 + 0.5 / 1e-3)  # The two halves are resistances in series.
    assert solution.reactions == pytest.approx({"left": flux, "right": -flux}, rel=1e-6)
    assert solution.field("flux")[:, 0] == pytest.approx(flux, rel=1e-5)
    assert solution.warnings == ()


@pytest.mark.parametrize(("dimension", "cells"), [(2, 40), (3, 8)])
@pytest.mark.parametrize("stiff_region", ["soft", "hard"])
def test_a_stiff_half_of_a_displaced_bar_carries_the_same_stress(dimension, cells, stiff_region):
    lateral_zeros = [0] * (dimension - 1)
    problem = nhcs.Elasticity(
        two_region_box(dimension, cells),
        domain={"young": 2e5, "poisson": 0},
        region={stiff_region: {"young": 2e14}},
        boundary={
            "left": {"where": LEFT, "displacement": [1, *lateral_zeros]},
            "right": {"where": RIGHT, "pressure": -10},
        },
    )
    solution = nhcs.solve(problem)
    # The stress is 10 throughout, and only the compliant half stretches.
    assert solution.values[:, 0].max() - 1 == pytest.approx(0.5 * 10 / 2e5, rel=1e-6)
    assert solution.field("von_mises") == pytest.approx(10, rel=1e-4)
    assert solution.reactions["left"] == pytest.approx([-10, *lateral_zeros], abs=1e-5)


@pytest.mark.parametrize("has_guess", [False, True])
def test_the_plug_in_solves_dirichlet_conditions_by_penalty_as_if_condensed(has_guess):
    basis = skfem.Basis(box(2, 64), skfem.ElementTriP1())
    stiffness = laplace.assemble(basis)
    load = 10 * unit_load.assemble(basis)
    fixed_dofs = basis.get_dofs()
    dirichlet_field = basis.doflocs[0].copy()
    guess = None
    if has_guess:
        guess = np.zeros(basis.N)
        guess[fixed_dofs] = dirichlet_field[fixed_dofs]
    penalised = skfem.penalize(stiffness, load, x=dirichlet_field, D=fixed_dofs)
    solution = nhcs.skfem_solver(basis)(*penalised, guess)
    expected = skfem.solve(*skfem.condense(stiffness, load, x=dirichlet_field, D=fixed_dofs))
    assert solution == pytest.approx(expected, abs=3e-8)


@pytest.mark.parametrize("elastic", [False, True])
def test_scattered_stiff_cells_hide_no_error_from_multigrid(elastic):
    mesh = box(2, 60, 0.2)
    x, y = mesh.p[:, mesh.t].mean(axis=1)
    is_stiff = np.sin(23 * x) * np.sin(19 * y + 5 * x) > 0.2
    basis, stiffness = skfem_stiffness(mesh, elastic, weight=np.where(is_stiff, 1e6, 1))
    fixed_dofs = basis.get_dofs(lambda points: points[0] == 0)
    matrix, load, _, free_dofs = skfem.condense(stiffness, np.ones(basis.N), D=fixed_dofs)
    with warnings.catch_warnings(action="ignore"):
        solution = nhcs.skfem_solver(basis, free_dofs)(matrix, load)
    expected = spsolve(matrix, load)
    assert solution == pytest.approx(expected, abs=1e-6 * expected.max())


def solve_with_huge_offset(**right_condition):
    """Solve a unit square with the value 1e13 at x = 0, and the given condition at x = 1."""
    boundary = {"left": {"where": LEFT, "value": 1e13}, "right": {"where": RIGHT} | right_condition}
    return nhcs.solve(nhcs.Poisson(box(2, 8, 0.2), boundary=boundary))


def test_a_variation_that_float64_cannot_hold_beside_its_offset_gets_a_warning():
    assert "float64 rounding" in solve_with_huge_offset(flux=1).warnings[0]


def test_a_constant_answer_gets_no_warning_however_large_it_is():
    assert solve_with_huge_offset(transfer=3, ambient=1e13).warnings == ()


def test_a_trained_query_has_the_reactions_and_the_flux_of_a_stiff_side():
    problem = make_two_material_bar(
        cells=6,
        left_conductivity=1e9,
        parameters={"k": {"range": [1, 2]}},
        domain={"conductivity": "k"},
    )
    recipe = brief_recipe(get_static_solver(problem))
    recipe_without_stages = Recipe(
        name="default", model_type=DiagonalModel(), sample_counts=recipe.sample_counts
    )
    model = run_training(recipe_without_stages, problem, truth="min(1, 2 - 2*x)").model
    single_solution = model.solve({"k": 1.2})
    batched_solution = model.solve_many([{"k": 1.2}] * 5)[4]
    flux = 1.2 / 0.5  # The whole drop of 1 lies across the right half.
    for solution in (single_solution, batched_solution):
        assert solution.method == "nhcs"
        assert solution.reactions == pytest.approx({"left": flux, "right": -flux}, rel=1e-4)
        assert solution.field("flux")[:, 0] == pytest.approx(flux, rel=1e-3)


@pytest.mark.parametrize("tolerance", [0.9, 0.1, 5e-3])
def test_a_loose_tolerance_is_quicker_and_is_not_taken_for_a_stall(tolerance):
    problem = nhcs.Poisson(box(2, 150), domain={"source": 1}, boundary={"all": {"value": 0}})
    loose = nhcs.solve(problem, tolerance=tolerance)
    tight = nhcs.solve(problem)
    assert loose.postprocessor.result.warnings == ()
    assert 1 < loose.iterations < tight.iterations
    assert np.abs(loose.values - tight.values).max() < tolerance * tight.values.max()
