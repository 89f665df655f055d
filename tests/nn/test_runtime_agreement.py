"""The torch model, the compiled query path and linear elements, against one another.

A model is trained as a torch module, and then answers queries through compiled code that needs no
torch. A query is one set of values for the problem's parameters. The corrector is the CNN inside
the learned operator. The raster is the grid of pixels on which it works. The paper is the one that
docs/method.md cites.
"""

from dataclasses import replace
from itertools import product

import meshio
import numpy as np
import pytest
import torch

import nhcs_fem as nhcs
from nhcs_fem import nn
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.geometry.raster import Raster, choose_grid
from nhcs_fem.learning.models.diagonal import DiagonalModel
from nhcs_fem.learning.models.full import FullModel
from nhcs_fem.learning.models.paper import PaperModel
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.runtime.conditioning import evaluate_problem_data, log_cell_stiffness
from nhcs_fem.learning.runtime.encoder import CompiledEncoder
from nhcs_fem.learning.runtime.preconditioner import CENTRAL
from nhcs_fem.nn.building import build_module
from nhcs_fem.nn.encoder import MaterialEncoder
from nhcs_fem.nn.linear_maps import numpy_map
from nhcs_fem.nn.model import Blueprint
from nhcs_fem.nn.richardson import richardson
from tests.learning.problems import PROBLEMS, random_solid
from tests.support import box, box_with_hole, small_plate

MODEL_TYPES = {
    "full": lambda problem: FullModel(),
    "diagonal": lambda problem: DiagonalModel(),
    "paper": lambda problem: PaperModel.for_problem(get_static_solver(problem)),
}


class RandomModel:
    """A torch module with random weights, the compiled solver with those weights, and some queries.

    The weights are the untrained ones, plus Gaussian noise whose size is set by `spread`.
    """

    def __init__(self, problem, kind="full", spread=0.0):
        model_type = MODEL_TYPES[kind](problem)
        self.geometry = model_type.build_geometry(problem)
        blueprint = Blueprint(
            model_type, self.geometry, model_type.untrained_weights(self.geometry)
        )
        self.module = build_module(blueprint, with_corrector=True)
        # The paper's steps have no preconditioner, and diverge under the other kinds' full noise.
        deviation = 0.2 * spread if kind == "paper" else spread
        trainable = [weight for weight in self.module.parameters() if weight.requires_grad]
        self.module.requires_grad_(False)
        for seed, weight in enumerate(trainable):
            noise = torch.randn(weight.shape, generator=torch.Generator().manual_seed(seed))
            weight += deviation * noise
        self.solver = self.compile(self.module.to_weights())
        self.queries = problem.sample(11)
        self.data = self.solver.prepare(self.queries).data

    def compile(self, weights):
        return self.module.model_type.query_solver(self.geometry, weights)


def relative_difference(values, expected):
    return abs(values - expected).max() / abs(expected).max()


@pytest.mark.parametrize("kind", ["full", "diagonal"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_an_untrained_model_matches_linear_elements(name, kind):
    problem = PROBLEMS[name]()
    model = RandomModel(problem, kind)
    expected = np.array([nhcs.solve(problem, query).values.ravel() for query in model.queries])
    assert relative_difference(model.solver.solve(model.data, steps=30).values, expected) < 1e-10
    assert relative_difference(model.solver.solve(model.data).values, expected) < 1e-4
    assert relative_difference(model.module(model.queries).flatten(1).numpy(), expected) < 1e-5

    residual = model.module.operator(model.data).residual(torch.tensor(expected.T.copy())).numpy()
    free_dofs = model.geometry.discretisation.free_dofs
    assert abs(residual[free_dofs]).max() < 1e-10 * max(abs(residual).max(), 1)


@pytest.mark.parametrize(
    ("name", "kind"),
    [*product(PROBLEMS, ["full"]), *product(["plate", "two materials"], ["diagonal"])],
)
def test_the_compiled_richardson_steps_match_torch_for_random_weights(name, kind):
    model = RandomModel(PROBLEMS[name](), kind, spread=0.1)
    operator = model.module.operator(model.data)
    precondition = numpy_map(model.solver.preconditioner.for_batch(model.data))
    expected = richardson(operator.residual, precondition, operator.dirichlet_field(), 4).numpy().T
    assert relative_difference(model.solver.solve(model.data, steps=4).values, expected) < 1e-6

    if name != "surface":  # A surface has no corrector. Elsewhere it must have mattered.
        stars_alone = model.compile(replace(model.solver.weights, corrector_layers=()))
        assert relative_difference(stars_alone.solve(model.data, steps=4).values, expected) > 1e-5


@pytest.mark.parametrize("name", ["plate", "two materials"])
def test_the_compiled_paper_solver_matches_algorithm_2_for_random_weights(name):
    model = RandomModel(PROBLEMS[name](), "paper", spread=0.1)
    expected = model.module(model.queries).flatten(1).numpy()
    assert isinstance(model.module, nn.PaperNHCS)
    assert relative_difference(model.solver.solve(model.data).values, expected) < 1e-6

    stars_alone = model.compile(replace(model.solver.weights, corrector_layers=()))
    assert relative_difference(stars_alone.solve(model.data).values, expected) > 1e-5


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_compiled_material_encoder_matches_torch(dimension):
    problem = random_solid(dimension)
    model_type = default_recipe(get_static_solver(problem)).model_type
    geometry = model_type.build_geometry(problem)
    encoder = MaterialEncoder(geometry, contrast=0.5)
    for weight in encoder.parameters():
        generator = torch.Generator().manual_seed(weight.numel())
        torch.nn.init.normal_(weight, std=0.1, generator=generator)
    inputs = model_type.conditioning_inputs(geometry, problem.sample(1))
    raster = inputs[0].raster
    log_stiffness = log_cell_stiffness(
        geometry.discretisation, evaluate_problem_data(inputs).material
    )

    in_torch = encoder(torch.tensor(raster[None]), torch.tensor(log_stiffness))
    compiled = CompiledEncoder(geometry, encoder.to_arrays())(raster, log_stiffness)
    for compiled_output, torch_output in zip(compiled, in_torch, strict=True):
        assert compiled_output == pytest.approx(torch_output[..., 0].detach().numpy(), abs=1e-4)


def test_multigrid_serves_as_the_preconditioner(request):
    problem = small_plate(mesh=box_with_hole(2, 30))
    model = RandomModel(problem, spread=0.1)
    factorised = model.solver.solve(model.data).values
    request.getfixturevalue("multigrid_only")
    solver = RandomModel(problem, spread=0.1).solver
    assert relative_difference(solver.solve(model.data).values, factorised) < 1e-4
    assert "Multigrid" in repr(solver.preconditioner.solver(CENTRAL))


@pytest.mark.parametrize("factor", [-1, 1e-9, 3e7])
def test_any_weights_scale_with_the_load_and_with_the_units(factor):
    def displacements_per_unit_load(length, load):
        square = box_with_hole(2, 10)
        problem = small_plate(
            mesh=meshio.Mesh(square.p.T * length, [("triangle", square.t.T)]),
            domain={"young": f"E / {length}^2", "poisson": "nu"},
            boundary={
                "bottom": {"where": f"y < {1e-9 * length}", "displacement": [0, 0]},
                "top": {"where": f"y > {0.999 * length}", "uy": f"lift * {load}"},
            },
        )
        model = RandomModel(problem, spread=0.1)
        return model.solver.solve(model.data).values / load

    scaled = displacements_per_unit_load(length=abs(factor) ** 0.5, load=factor)
    assert abs(scaled - displacements_per_unit_load(length=1, load=1)).max() < 1e-7


def test_random_weights_leave_rigid_motions_free_and_conserve_force():
    model = RandomModel(small_plate(), spread=0.3)
    operator = model.module.operator(model.data[[0, 1, 2]])
    rigid_motions = model.geometry.discretisation.near_null_space.reshape(-1, 3)
    random_fields = np.random.default_rng(0).standard_normal(rigid_motions.shape)
    forces = operator.residual(torch.tensor(random_fields)).numpy()
    round_off = 1e-12 * abs(forces).max()
    assert abs(operator.residual(torch.tensor(rigid_motions)).numpy()).max() < round_off
    assert abs(rigid_motions.T @ forces).max() < round_off


def test_the_raster_of_a_grid_is_the_identity():
    mesh = nhcs.read_mesh(box(2, 7))
    raster = Raster(mesh, choose_grid(mesh), on_cells=False)
    assert (raster.from_image @ raster.to_image).toarray() == pytest.approx(np.eye(64))


def test_the_raster_of_a_graded_mesh_has_at_most_four_pixels_a_vertex():
    square = box(2, 20)
    graded = nhcs.read_mesh(type(square)(square.p**6, square.t))
    assert np.prod(choose_grid(graded).shape) <= 4 * 441 + 4


def test_the_raster_masks_a_hole():
    mesh = nhcs.read_mesh(box_with_hole(2, 30))
    grid = choose_grid(mesh)
    assert not Raster(mesh, grid, on_cells=False).mask.reshape(grid.shape)[15, 15]
