"""These tests use the public torch modules, `nn.NHCS` and `nn.PaperNHCS`, as a researcher would.

A module maps a list of queries, each one set of values for the problem's parameters, to their
nodal solutions. It solves with a learned operator that has two parts:

- The Hodge stars are learned weights on the mesh, from which the stiffness matrix K is built.
- The corrector is an optional CNN. It reads K u, or the stress, resampled from the mesh onto a grid
  of pixels, and its output is added to what it read.

"The paper" is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers* (NHCS).
`nn.PaperNHCS` has its settings, which docs/method.md lists.
"""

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
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, box_with_hole, small_plate

RELEASES = Path(__file__).parents[1] / "release"


def sine_problem(cells=8):
    """A Poisson problem whose exact solution is `sine_solutions`."""
    return nhcs.Poisson(
        box(dimension=2, cells=cells),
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


def elastic_plate(domain, boundary, **options):
    """Make a plate with a hole, whose formulas may use the parameter `a`, from 1 to 9."""
    return nhcs.Elasticity(
        box_with_hole(dimension=2, cells=5),
        parameters=PARAMETER_A,
        domain=domain,
        boundary=boundary,
        **options,
    )


MATERIAL = {"young": 100, "poisson": "a / 25"}
CLAMPED_AND_PRESSED = {
    "wall": {"where": LEFT, "displacement": [0, 0]},
    "end": {"where": RIGHT, "pressure": "a"},
}
# The corrector does not support these features, so these problems' modules have no corrector.
PROBLEMS_WITHOUT_CORRECTOR = {
    "thermal strain": lambda: elastic_plate(
        MATERIAL | {"expansion": 1e-3, "temperature": "a * x"}, CLAMPED_AND_PRESSED
    ),
    "anisotropic": lambda: nhcs.Poisson(
        box_with_hole(dimension=2, cells=5),
        parameters=PARAMETER_A,
        domain={"conductivity": [1, 3], "angle": "5 * a", "source": 1},
        boundary={"wall": {"where": LEFT, "value": 0}},
    ),
    "axisymmetry": lambda: elastic_plate(
        MATERIAL,
        {"base": {"where": BOTTOM, "uy": 0}, "end": {"where": RIGHT, "pressure": "a"}},
        plane="axisymmetric",
    ),
    "free body": lambda: elastic_plate(
        MATERIAL,
        {"left": {"where": LEFT, "pressure": "a"}, "right": {"where": RIGHT, "pressure": "a"}},
    ),
    "periodic": lambda: nhcs.Poisson(
        box(dimension=2, cells=5),
        parameters=PARAMETER_A,
        domain={"source": "a * x"},
        boundary={
            "left": {"where": LEFT},
            "right": {"where": RIGHT, "periodic": "left", "jump": 1},
            "top": {"where": TOP, "flux": 1},
            "base": {"where": BOTTOM, "transfer": 2, "ambient": 0},
        },
    ),
    # The key `move` changes the shape of the mesh before the solve. It is not a displacement.
    "moving boundary": lambda: elastic_plate(
        MATERIAL,
        CLAMPED_AND_PRESSED | {"end": {"where": RIGHT, "pressure": 1, "move": ["a / 50", 0]}},
    ),
}
ALL_PROBLEMS = PROBLEMS | PROBLEMS_WITHOUT_CORRECTOR


LAZY_IMPORT_SCRIPT = """
import sys
import nhcs_fem as nhcs

nhcs.train, nhcs.Model  # Looking these names up must not import torch.
assert "torch" not in sys.modules
nhcs.nn.NHCS  # The torch modules can still be reached, with no import statement of their own.
"""


def test_the_package_imports_torch_only_when_nn_is_used():
    subprocess.run([sys.executable, "-c", LAZY_IMPORT_SCRIPT], check=True)


def test_the_untrained_residual_is_scikit_fems_laplacian_on_the_free_vertices():
    mesh = box(dimension=2, cells=6, jitter=0.2)
    problem = nhcs.Poisson(mesh, domain={"conductivity": 3}, boundary={"all": {"value": 0}})
    u = np.random.default_rng(0).standard_normal(mesh.nvertices)
    expected = 3 * laplace.assemble(skfem.Basis(mesh, skfem.ElementTriP1())) @ u
    expected[mesh.boundary_nodes()] = 0
    residual = nn.NHCS(problem).residual(torch.tensor(u[None]), [{}])
    assert residual[0].detach().numpy() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", PROBLEMS_WITHOUT_CORRECTOR)
def test_an_untrained_module_without_a_corrector_matches_linear_elements(name):
    problem = PROBLEMS_WITHOUT_CORRECTOR[name]()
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
    loss_factors = torch.rand_like(module(queries))
    directions = [torch.randn_like(weight) for weight in module.parameters()]

    def move_weights(distance):
        """Move the weights along `directions` from where they are, so that moves add up."""
        with torch.no_grad():
            for weight, direction in zip(module.parameters(), directions, strict=True):
                weight += distance * direction

    def compute_loss():
        return (loss_factors * module(queries)).square().sum()

    # Check the gradient at an arbitrary point near the untrained weights.
    move_weights(0.002)
    compute_loss().backward()
    slope = sum(
        (weight.grad * direction).sum().item()
        for weight, direction in zip(module.parameters(), directions, strict=True)
        if weight.grad is not None
    )

    step = 1e-5
    move_weights(step)
    loss_ahead = compute_loss()
    move_weights(-2 * step)
    loss_behind = compute_loss()
    quotient = (loss_ahead - loss_behind).item() / (2 * step)
    assert slope == pytest.approx(quotient, rel=2e-3)


@pytest.mark.parametrize("name", ["plate", "solid", "two materials"])
def test_the_forward_pass_solves_the_equation_with_a_custom_corrector(name):
    problem = PROBLEMS[name]()
    queries = problem.sample(2)
    plain = nn.NHCS(problem, corrector=None)
    convolution = torch.nn.Conv3d if name == "solid" else torch.nn.Conv2d
    module = nn.NHCS(problem, corrector=small_network(plain.channels, convolution))
    u = module(queries)
    residual_without_corrector = plain.residual(u, queries).norm()
    assert module.residual(u, queries).norm() < 1e-3 * residual_without_corrector


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_custom_corrector_trains_in_a_plain_loop(dtype):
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


def test_training_as_in_the_paper_lowers_the_loss_and_the_error():
    problem = sine_problem()
    queries = problem.sample(8)
    exact = sine_solutions(problem, queries)
    torch.manual_seed(0)
    module = nn.PaperNHCS(problem)
    untrained_error = (module(queries) - exact).square().mean()
    batches_per_epoch = 5
    epochs_per_phase = 4  # The paper trains in two phases.
    losses = nn.train_as_in_paper(
        module,
        generate_dataset=lambda: [(queries, exact)] * batches_per_epoch,
        epochs=(epochs_per_phase, epochs_per_phase),
    )
    assert len(losses) == 2 * epochs_per_phase
    first_phase_losses = losses[:epochs_per_phase]
    assert first_phase_losses[-1] < first_phase_losses[0] / 3
    assert (module(queries) - exact).square().mean() < untrained_error / 3


def test_the_untrained_paper_module_is_jacobi_and_richardson_on_scikit_fems_matrix():
    mesh = box(dimension=2, cells=10)
    problem = nhcs.Poisson(mesh, domain={"source": 1}, boundary={"all": {"value": 0}})
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    interior = mesh.interior_nodes()
    stiffness = laplace.assemble(basis)[interior][:, interior]
    # An interior vertex has the area of one square of the grid. That is its lumped mass, and also
    # its load under a unit source.
    vertex_area = 1 / 100
    # These are the paper's settings for Poisson's equation.
    jacobi_steps = 30
    richardson_steps = 20
    step_size = 2.5e-5
    u = np.zeros(len(interior))
    for _ in range(jacobi_steps):
        u += (vertex_area - stiffness @ u) / stiffness.diagonal()
    for _ in range(richardson_steps):
        u -= step_size * (stiffness @ u / vertex_area - 1)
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
def test_to_torch_keeps_the_answers_of_a_model_from_each_released_format(case, model_file):
    problem = nhcs.load_case(RELEASES / case)
    model = nhcs.load_model((RELEASES / case).with_name(f"{model_file}.safetensors"), problem)
    queries = problem.sample(3)
    for u, solution in zip(model.to_torch()(queries), model.solve_many(queries), strict=True):
        tolerance = 1e-4 * abs(solution.values).max()
        assert u.detach().numpy() == pytest.approx(solution.values, abs=tolerance)


def test_changing_the_module_from_to_torch_leaves_the_model_unchanged(plate_model):
    # The array "stars" holds the weights of the Hodge stars.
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
    # The operator becomes about 6 K, so a step that suits K overshoots several times over.
    torch.nn.init.constant_(corrector.weight, 5)
    with pytest.warns(RuntimeWarning, match="diverges"):
        nn.NHCS(sine_problem(), corrector=corrector)([{}])


def no_batches():
    return []


def transient_problem():
    return nhcs.Poisson(
        box(dimension=2, cells=3),
        domain={"capacity": 1},
        boundary={"all": {"value": 1}},
        time={"end": 1},
    )


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: nn.NHCS("plate.toml"), "Expected a problem"),
        (lambda: nn.NHCS(transient_problem()), "transient or nonlinear"),
        (lambda: nn.NHCS(sine_problem(), corrector=True), "torch.nn.Module or None"),
        (lambda: nn.NHCS(PROBLEMS["surface"](), corrector=torch.nn.Tanh()), "curved surface"),
        (lambda: nn.NHCS(ALL_PROBLEMS["moving boundary"](), corrector=torch.nn.Tanh()), "moves"),
        (lambda: nn.PaperNHCS(ALL_PROBLEMS["axisymmetry"]()), "axisymmetry"),
        (lambda: nn.NHCS(sine_problem(), corrector=torch.nn.Conv2d(1, 1, 3))([{}]), "same shape"),
        (lambda: nn.NHCS(sine_problem())({"a": 1}), "list of queries"),
        (lambda: nn.NHCS(sine_problem())([]), "at least one query"),
        (lambda: nn.NHCS(sine_problem())([{"b": 1}]), r"\bb\b"),
        (lambda: nn.NHCS(sine_problem()).float()([{}]), "float64"),
        # One query on 9 x 9 vertices needs u of shape (1, 81).
        (lambda: nn.NHCS(sine_problem()).residual(torch.zeros(2, 81), [{}]), r"\(1, 81\)"),
        (lambda: nn.train_as_in_paper(nn.NHCS(sine_problem()), no_batches), "takes a PaperNHCS"),
        (lambda: nn.train_as_in_paper(nn.PaperNHCS(sine_problem()), no_batches), "no batch"),
        (
            lambda: nn.train_as_in_paper(nn.PaperNHCS(sine_problem()), no_batches, epochs=3),
            "two numbers",
        ),
    ],
)
def test_misuse_is_refused_with_its_cause(misuse, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        misuse()


@pytest.mark.parametrize("direction", [1, -1], ids=["forwards", "backwards"])
def test_a_batch_may_mix_materials_that_share_no_preconditioner(direction):
    problem = nhcs.Helmholtz(
        box(dimension=2, cells=6),
        parameters={"a": {"range": [-30, 30]}, "h": {"range": [0, 5]}},
        domain={"alpha": "a", "source": 1},
        boundary={
            "wall": {"where": LEFT, "value": 1},
            "end": {"where": RIGHT, "transfer": "h", "ambient": 2},
        },
    )
    # The equation is −∇²u + alpha u = 1. Its matrix is indefinite at alpha = −30 and positive
    # definite for the other queries, so the inverse of one cannot precondition them all.
    queries = [{"a": 0, "h": 0}, {"a": -30, "h": 1}, {"a": 0, "h": 5}, {"a": 30, "h": 0}]
    queries = queries[::direction]
    expected = np.array([nhcs.solve(problem, query).values for query in queries])
    assert nn.NHCS(problem)(queries).detach().numpy() == pytest.approx(expected, abs=1e-5)
