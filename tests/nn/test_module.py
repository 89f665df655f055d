"""The public torch module, as a researcher uses it."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skfem
import torch
from skfem.models.poisson import laplace

import nhcs_fem as nhcs
from nhcs_fem import nn
from tests.learning.problems import PARAMETER_A, PROBLEMS
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, holed, small_plate

RELEASES = Path(__file__).parents[1] / "release"


def sine_problem(cells=8):
    """A Poisson problem whose exact solution is `sine_solutions`."""
    return nhcs.Poisson(
        box(2, cells),
        parameters={"a": {"range": [1, 2]}},
        domain={"source": "a * 8 * pi^2 * sin(2 * pi * x) * sin(2 * pi * y)"},
        boundary={"all": {"value": 0}},
    )


def sine_solutions(problem, queries):
    x, y, _ = problem.mesh.points.T
    shape = np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)
    return torch.tensor(np.array([query["a"] * shape for query in queries]))


def small_network(channels, convolution=torch.nn.Conv2d):
    torch.manual_seed(0)
    return torch.nn.Sequential(
        convolution(channels, 4, 3, padding=1),
        torch.nn.Tanh(),
        convolution(4, channels, 3, padding=1),
    )


def solid_with(domain, boundary, **options):
    return nhcs.Elasticity(
        holed(2, 5), parameters=PARAMETER_A, domain=domain, boundary=boundary, **options
    )


STEEL = {"young": 100, "poisson": "a / 25"}
CLAMPED_AND_PRESSED = {
    "wall": {"where": LEFT, "displacement": [0, 0]},
    "end": {"where": RIGHT, "pressure": "a"},
}
# These have features that the corrector lacks.
PROBLEMS_WITHOUT_CORRECTOR = {
    "thermal strain": lambda: solid_with(
        STEEL | {"expansion": 1e-3, "temperature": "a * x"}, CLAMPED_AND_PRESSED
    ),
    "anisotropic": lambda: nhcs.Poisson(
        holed(2, 5),
        parameters=PARAMETER_A,
        domain={"conductivity": [1, 3], "angle": "5 * a", "source": 1},
        boundary={"wall": {"where": LEFT, "value": 0}},
    ),
    "axisymmetry": lambda: solid_with(
        STEEL,
        {"base": {"where": BOTTOM, "uy": 0}, "end": {"where": RIGHT, "pressure": "a"}},
        plane="axisymmetric",
    ),
    "free body": lambda: solid_with(
        STEEL,
        {"left": {"where": LEFT, "pressure": "a"}, "right": {"where": RIGHT, "pressure": "a"}},
    ),
    "periodic": lambda: nhcs.Poisson(
        box(2, 5),
        parameters=PARAMETER_A,
        domain={"source": "a * x"},
        boundary={
            "left": {"where": LEFT},
            "right": {"where": RIGHT, "periodic": "left", "jump": 1},
            "top": {"where": TOP, "flux": 1},
            "base": {"where": BOTTOM, "transfer": 2, "ambient": 0},
        },
    ),
    "moves": lambda: solid_with(
        STEEL, CLAMPED_AND_PRESSED | {"end": {"where": RIGHT, "pressure": 1, "move": ["a / 50", 0]}}
    ),
}
ALL_PROBLEMS = PROBLEMS | PROBLEMS_WITHOUT_CORRECTOR


def test_importing_the_package_does_not_import_torch():
    script = (
        "import sys, nhcs_fem as nhcs; nhcs.train, nhcs.Model; assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script + "; nhcs.nn.NHCS"], check=True)


def test_the_untrained_residual_is_scikit_fems_laplacian_on_the_free_vertices():
    mesh = box(2, 6, 0.2)
    problem = nhcs.Poisson(mesh, domain={"conductivity": 3}, boundary={"all": {"value": 0}})
    u = np.random.default_rng(0).standard_normal(mesh.nvertices)
    expected = 3 * laplace.assemble(skfem.Basis(mesh, skfem.ElementTriP1())) @ u
    expected[mesh.boundary_nodes()] = 0
    residual = nn.NHCS(problem).residual(torch.tensor(u[None]), [{}])
    assert residual[0].detach().numpy() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", PROBLEMS_WITHOUT_CORRECTOR)
def test_an_untrained_module_is_linear_elements(name):
    problem = ALL_PROBLEMS[name]()
    queries = problem.sample(3)
    module = nn.NHCS(problem)
    expected = np.array([nhcs.solve(problem, query).values for query in queries])
    assert module.corrector is None
    assert module(queries).detach().numpy() == pytest.approx(
        expected, abs=1e-5 * abs(expected).max()
    )


@pytest.mark.parametrize("name", ALL_PROBLEMS)
def test_the_gradient_of_the_forward_pass_is_its_difference_quotient(name):
    problem = ALL_PROBLEMS[name]()
    queries = problem.sample(2)
    module = nn.NHCS(problem, corrector=None)
    torch.manual_seed(0)
    loss_weights = torch.rand_like(module(queries))
    directions = [torch.randn_like(weight) for weight in module.parameters()]

    def loss_after_moving(distance):
        with torch.no_grad():
            for weight, direction in zip(module.parameters(), directions, strict=True):
                weight += distance * direction
        return (loss_weights * module(queries)).square().sum()

    loss_after_moving(0.002).backward()
    slope = sum(
        (weight.grad * direction).sum().item()
        for weight, direction in zip(module.parameters(), directions, strict=True)
        if weight.grad is not None
    )
    quotient = (loss_after_moving(1e-5) - loss_after_moving(-2e-5)).item() / 2e-5
    assert slope == pytest.approx(quotient, rel=2e-3)


@pytest.mark.parametrize("name", ["plate", "solid", "two materials"])
def test_the_forward_pass_solves_the_equation_with_a_corrector_of_ones_own(name):
    problem = PROBLEMS[name]()
    queries = problem.sample(2)
    plain = nn.NHCS(problem, corrector=None)
    convolution = torch.nn.Conv3d if name == "solid" else torch.nn.Conv2d
    module = nn.NHCS(problem, corrector=small_network(plain.channels, convolution))
    u = module(queries)
    residual_without_corrector = plain.residual(u, queries).norm()
    assert module.residual(u, queries).norm() < 1e-3 * residual_without_corrector


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_corrector_of_ones_own_trains_in_a_plain_loop(dtype):
    problem = sine_problem()
    queries = problem.sample(4)
    exact = sine_solutions(problem, queries)
    corrector = small_network(channels=1).to(dtype)
    module = nn.NHCS(problem, corrector=corrector)
    optimiser = torch.optim.Adam(corrector.parameters(), lr=2e-2)
    for _ in range(60):
        optimiser.zero_grad()
        (module(queries) - exact).square().mean().backward()
        optimiser.step()
    linear_error = (nn.NHCS(problem, corrector=None)(queries) - exact).square().mean()
    assert (module(queries) - exact).square().mean() < linear_error / 5


def test_the_papers_algorithm_1_beats_its_own_start():
    problem = sine_problem()
    queries = problem.sample(8)
    exact = sine_solutions(problem, queries)
    torch.manual_seed(0)
    module = nn.PaperNHCS(problem)
    untrained_error = (module(queries) - exact).square().mean()
    losses = nn.train_as_in_paper(module, lambda: [(queries, exact)] * 5, epochs=(4, 4))
    assert len(losses) == 8
    assert losses[3] < losses[0] / 3
    assert (module(queries) - exact).square().mean() < untrained_error / 3


def test_the_untrained_paper_module_is_jacobi_and_richardson_on_scikit_fems_matrix():
    mesh = box(2, 10)
    problem = nhcs.Poisson(mesh, domain={"source": 1}, boundary={"all": {"value": 0}})
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    interior = mesh.interior_nodes()
    stiffness = laplace.assemble(basis)[interior][:, interior]
    cell_area = 1 / 100  # This is also the lumped mass and the load of an interior vertex.
    u = np.zeros(len(interior))
    for _ in range(30):
        u += (cell_area - stiffness @ u) / stiffness.diagonal()
    for _ in range(20):
        u -= 2.5e-5 * (stiffness @ u / cell_area - 1)
    assert nn.PaperNHCS(problem)([{}])[0, interior].detach().numpy() == pytest.approx(u, rel=1e-10)


@pytest.mark.parametrize(
    ("case", "model_file"),
    [
        ("version_1/heat.toml", "heat"),
        ("version_1/heat.toml", "heat_paper"),
        ("version_1/plate.toml", "plate"),
        ("version_2/ring.toml", "ring"),
        ("version_2/ring.toml", "ring_any_load"),
        ("version_3/vessel.toml", "vessel"),
        ("version_3/cell.toml", "cell"),
    ],
)
def test_a_stored_models_module_gives_its_answers(case, model_file):
    problem = nhcs.load_case(RELEASES / case)
    model = nhcs.load_model((RELEASES / case).with_name(f"{model_file}.safetensors"), problem)
    queries = problem.sample(3)
    for u, solution in zip(model.to_torch()(queries), model.solve_many(queries), strict=True):
        tolerance = 1e-4 * abs(solution.values).max()
        assert u.detach().numpy() == pytest.approx(solution.values, abs=tolerance)


def test_changing_a_models_module_leaves_the_model_as_it_is(plate_model):
    before = plate_model.state.weights.arrays()["stars"].copy()
    module = plate_model.to_torch()
    for tensor in module.state_dict().values():
        tensor.zero_()
    assert np.array_equal(plate_model.state.weights.arrays()["stars"], before)


@pytest.mark.parametrize("module_class", [nn.NHCS, nn.PaperNHCS])
def test_a_module_can_be_copied_pickled_and_restored_from_its_state(module_class):
    problem = small_plate()
    module = module_class(problem)
    for weight in module.parameters():
        weight.data += 0.01
    expected = module([{}])
    restored = module_class(problem)
    restored.load_state_dict(module.state_dict())
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), restored):  # noqa: S301
        assert torch.allclose(twin([{}]), expected, rtol=1e-9, atol=0)


def test_an_iteration_that_diverges_warns():
    corrector = torch.nn.Conv2d(1, 1, kernel_size=1, bias=False)
    torch.nn.init.constant_(corrector.weight, 5)
    with pytest.warns(RuntimeWarning, match="diverges"):
        nn.NHCS(sine_problem(), corrector=corrector)([{}])


def transient_problem():
    return nhcs.Poisson(
        box(2, 3), domain={"capacity": 1}, boundary={"all": {"value": 1}}, time={"end": 1}
    )


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: nn.NHCS("plate.toml"), "Expected a problem"),
        (lambda: nn.NHCS(transient_problem()), "transient or nonlinear"),
        (lambda: nn.NHCS(sine_problem(), corrector=True), "torch.nn.Module or None"),
        (lambda: nn.NHCS(PROBLEMS["surface"](), corrector=torch.nn.Tanh()), "curved surface"),
        (lambda: nn.NHCS(ALL_PROBLEMS["moves"](), corrector=torch.nn.Tanh()), "moves"),
        (lambda: nn.PaperNHCS(ALL_PROBLEMS["axisymmetry"]()), "axisymmetry"),
        (lambda: nn.NHCS(sine_problem(), corrector=torch.nn.Conv2d(1, 1, 3))([{}]), "same shape"),
        (lambda: nn.NHCS(sine_problem())({"a": 1}), "list of queries"),
        (lambda: nn.NHCS(sine_problem())([]), "at least one query"),
        (lambda: nn.NHCS(sine_problem())([{"b": 1}]), "b"),
        (lambda: nn.NHCS(sine_problem()).float()([{}]), "float64"),
        (lambda: nn.NHCS(sine_problem()).residual(torch.zeros(2, 81), [{}]), r"\(1, 81\)"),
        (lambda: nn.train_as_in_paper(nn.NHCS(sine_problem()), list), "takes a PaperNHCS"),
        (lambda: nn.train_as_in_paper(nn.PaperNHCS(sine_problem()), list), "no batch"),
        (lambda: nn.train_as_in_paper(nn.PaperNHCS(sine_problem()), list, epochs=3), "two numbers"),
    ],
)
def test_misuse_is_refused_by_name(misuse, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        misuse()


@pytest.mark.parametrize("order", [1, -1], ids=["forwards", "backwards"])
def test_a_batch_may_mix_materials_that_share_no_preconditioner(order):
    problem = nhcs.Helmholtz(
        box(2, 6),
        parameters={"a": {"range": [-30, 30]}, "h": {"range": [0, 5]}},
        domain={"alpha": "a", "source": 1},
        boundary={
            "wall": {"where": LEFT, "value": 1},
            "end": {"where": RIGHT, "transfer": "h", "ambient": 2},
        },
    )
    queries = [{"a": 0, "h": 0}, {"a": -30, "h": 1}, {"a": 0, "h": 5}, {"a": 30, "h": 0}][::order]
    expected = np.array([nhcs.solve(problem, query).values for query in queries])
    assert nn.NHCS(problem)(queries).detach().numpy() == pytest.approx(expected, abs=1e-5)
