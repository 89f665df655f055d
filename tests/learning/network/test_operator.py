"""The torch network, the compiled query path and linear elements, against one another."""

from dataclasses import replace
from itertools import product

import meshio
import numpy as np
import pytest
import torch

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.losses import Objective
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import Raster, choose_grid
from nhcs_fem.learning.network.network import seeded_network
from nhcs_fem.learning.recipes import paper_recipe
from nhcs_fem.learning.runtime.iteration import correct, start
from nhcs_fem.learning.runtime.preconditioner import central_coefficients
from nhcs_fem.learning.runtime.query import QuerySolver
from tests.support import LEFT, RIGHT, box, halves, holed, small_plate, sphere

A = {"a": {"range": [1, 9]}}
FIELD = {"g": {"field": "gaussian", "length": 0.3}}
WALLS = {
    "hot": {"where": LEFT, "value": "y"},
    "cold": {"where": RIGHT, "transfer": "a", "ambient": 2, "flux": 1},
}
CLAMP = {
    "wall": {"where": LEFT, "displacement": [0, 0, 0]},
    "end": {"where": RIGHT, "pressure": "a"},
}
PROBLEMS = {
    "plate": small_plate,
    "solid": lambda: nhcs.Elasticity(
        box(3, 3, 0.2),
        parameters=A,
        domain={"young": 1, "poisson": "a/25", "body_force": [0, "a*x", 1]},
        boundary=CLAMP,
    ),
    "two materials": lambda: nhcs.Helmholtz(
        halves(2, 8),
        parameters=A,
        domain={"alpha": "a", "source": "x"},
        region={"hard": {"conductivity": "a^2"}},
        boundary=WALLS,
    ),
    "random material": lambda: nhcs.Poisson(
        holed(2, 10),
        parameters=FIELD | A,
        domain={"conductivity": "exp(g)", "source": "g"},
        boundary=WALLS,
    ),
    "indefinite": lambda: nhcs.Helmholtz(
        box(2, 8),
        parameters=A,
        domain={"alpha": "-28 - a", "source": 1},
        boundary={"all": {"value": 0}},
    ),
    "surface": lambda: nhcs.Helmholtz(
        sphere(2), parameters=A, domain={"alpha": "a", "source": "z"}
    ),
}


def setting(problem, kind="full", spread=0.0):
    paper = kind == "paper"
    structure = ModelGeometry(
        get_static_solver(problem, curved_geometry=kind == "full"),
        paper_recipe(get_static_solver(problem)).fixed_steps if paper else None,
    )
    d, start, noise = (
        structure.discretisation,
        structure.untrained(),
        np.random.default_rng(0).standard_normal,
    )
    if kind == "full":
        moved = {name: getattr(start, name) for name in ("stars", "vertex_mass", "edge_mass")}
        start = replace(
            start, **{name: array + spread * noise(array.shape) for name, array in moved.items()}
        )
    network = seeded_network(structure, start, 0, "cpu").requires_grad_(False)
    network.corrects = True
    for seed, parameter in enumerate(
        network.group("stars") + network.group("corrector") + network.group("output")
    ):
        parameter += (
            spread
            * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(seed))
            * (0.2 if paper else 1)
        )
    queries = problem.sample(11)
    return (
        structure,
        network,
        QuerySolver(structure, network.weights(), central_coefficients(d)),
        queries,
        d.evaluate_data(d.check_queries(queries)),
    )


@pytest.mark.parametrize("kind", ["full", "diagonal"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_an_untrained_model_is_linear_elements(name, kind):
    problem = PROBLEMS[name]()
    _, network, path, queries, system = setting(problem, kind)
    expected = np.array([nhcs.solve(problem, query).values.ravel() for query in queries])
    assert abs(path.solve(system, steps=30).values - expected).max() < 1e-10 * abs(expected).max()
    assert abs(path.solve(system).values - expected).max() < 1e-4 * abs(expected).max()
    r = network.residual(system)(torch.tensor(expected.T.copy())).numpy()
    assert abs(r[get_static_solver(problem).discretisation.free_dofs]).max() < 1e-10 * max(
        abs(r).max(), 1
    )


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "full") for name in PROBLEMS]
    + list(product(["plate", "two materials"], ["diagonal", "paper"])),
)
def test_the_query_path_agrees_with_torch_for_random_weights(name, kind):
    structure, network, path, queries, system = setting(PROBLEMS[name](), kind, spread=0.1)
    batch = Samples(queries, system, start(structure, system))
    precondition = Objective(structure, network, batch)._precondition(batch, path.preconditioner)
    expected = correct(
        network.residual(system), precondition, torch.tensor(batch.values), 4
    ).numpy()
    assert abs(path.solve(system, steps=4).values.T - expected).max() < 1e-6 * abs(expected).max()
    if path.weights.layers:
        stars_alone = QuerySolver(
            structure,
            replace(path.weights, layers=()),
            central_coefficients(structure.discretisation),
        )
        assert (
            abs(stars_alone.solve(system, steps=4).values.T - expected).max()
            > 1e-5 * abs(expected).max()
        )


def test_multigrid_serves_as_p(request):
    problem = small_plate(mesh=holed(2, 30))
    _, _, path, _, system = setting(problem, spread=0.1)
    factorised = path.solve(system)
    request.getfixturevalue("multigrid_only")
    path = setting(problem, spread=0.1)[2]
    assert (
        abs(path.solve(system).values - factorised.values).max()
        < 1e-4 * abs(factorised.values).max()
    )
    assert "Multigrid" in repr(path.preconditioner.solver(b""))


@pytest.mark.parametrize("factor", [-1, 1e-9, 3e7])
def test_any_weights_scale_with_the_load_and_with_the_units(factor):
    def answer(length, load):
        square = holed(2, 10)
        mesh = meshio.Mesh(square.p.T * length, [("triangle", square.t.T)])
        sides = {
            "bottom": {"where": f"y < {1e-9 * length}", "displacement": [0, 0]},
            "top": {"where": f"y > {0.999 * length}", "uy": f"lift * {load}"},
        }
        _, _, path, _, system = setting(
            small_plate(
                mesh=mesh, boundary=sides, domain={"young": f"E / {length}^2", "poisson": "nu"}
            ),
            spread=0.1,
        )
        return path.solve(system).values / load

    assert abs(answer(abs(factor) ** 0.5, factor) - answer(1, 1)).max() < 1e-7


def test_random_weights_leave_rigid_motions_free_and_conserve_force():
    structure, network, _, _, system = setting(small_plate(), spread=0.3)
    residual, motions = (
        network.residual(system[[0, 1, 2]]),
        structure.discretisation.near_null_space.reshape(-1, 3),
    )
    forces = residual(torch.tensor(np.random.default_rng(0).standard_normal(motions.shape))).numpy()
    assert abs(residual(torch.tensor(motions)).numpy()).max() < 1e-12 * abs(forces).max()
    assert abs(motions.T @ forces).max() < 1e-12 * abs(forces).max()


def test_the_raster_of_a_grid_is_the_identity_and_that_of_a_graded_mesh_is_capped():
    mesh = nhcs.read_mesh(box(2, 7))
    raster = Raster(mesh, choose_grid(mesh), on_cells=False)
    assert (raster.from_image @ raster.to_image).toarray() == pytest.approx(np.eye(64))
    square = box(2, 20)
    assert (
        np.prod(choose_grid(nhcs.read_mesh(type(square)(square.p**6, square.t))).shape)
        <= 4 * 441 + 4
    )
    mesh = nhcs.read_mesh(holed(2, 30))
    assert not Raster(mesh, grid := choose_grid(mesh), on_cells=False).mask.reshape(grid.shape)[
        15, 15
    ]
