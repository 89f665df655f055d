"""Training one method on one grid of one of the paper's families.

The methods are:

- "paper", which is NHCS by the paper's recipe;
- "default", which is NHCS by this package's default recipe;
- "typed", which is the default recipe on the family as a user would type it into a case file, with
  no closed-form solution;
- "hints" and "ddec", with which the paper compares itself.

Every run has one thread, and the time that is recorded is its processor time.

"The paper" is Puthli, Goswami and Chakraborty's on the Neural Hodge Corrective Solver (NHCS). A
*family* is a problem whose parameters have ranges, and a *query* is one set of their values. A
*recipe* is the settings of a training run. The paper's has two phases: the loss is on the forcing
in Phase 1, and on the solution in Phase 2.
"""

import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from scipy import sparse

from benchmarks.families import EXACT_SOLUTION, ground_truth_samples, paper_problem, shorten_recipe
from benchmarks.harness import BenchmarkRun
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import star
from nhcs_fem.learning.recipes import RECIPES, Recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.utils.arrays import FloatArray
from reference_solvers.ddec import Ddec
from reference_solvers.hints import Hints

# The epochs of Phases 1 and 2 without --full. With it, the recipe keeps the paper's own.
PAPER_EPOCHS = {"poisson": (10, 9), "helmholtz": (10, 6), "plate": (6, 10)}
# The remaining settings depend on the run's budget.
HINTS_SAMPLES = {"quick": 32, "default": 2048, "full": 2048}
# The full budget is the paper's 10,000 epochs of 512 samples, in steps of 32 samples.
HINTS_STEPS = {"quick": 20, "default": 2500, "full": 10_000 * 512 // 32}
DDEC_SAMPLES = {"quick": 4, "default": 512, "full": 512}

# Dividing the Helmholtz coefficient by its largest value gives HINTS an input of at most 1.
LARGEST_ALPHA = 28


class TrainingJob(NamedTuple):
    """One method, to be trained on one grid of one family."""

    method: str
    family: str
    size: int

    @property
    def name(self) -> str:
        """The name under which the job's record and its weights are saved."""
        return f"{self.method}-{self.family}-{self.size}"

    def weights_path(self, bench: BenchmarkRun) -> Path:
        """Return the file that holds the trained weights."""
        return bench.folder / f"{self.name}.safetensors"


class TrainingRecord(TypedDict, total=False):
    """What is saved of a training run. All methods have `seconds`."""

    seconds: float
    history: list[dict[str, str | float]]  # NHCS records each epoch.
    corrector: bool  # This says whether NHCS kept its CNN.
    loss: float  # HINTS records its mean loss over the last steps.
    error: float  # DDEC records its median error over the last samples.


class CondensedSystem(NamedTuple):
    """A query's equations A u = b with linear elements, on the free degrees of freedom.

    Attributes
    ----------
    matrix, load
        A and b, both divided by the material's first coefficient.
    features
        The material parameters that HINTS's network is told.
    lift : (dofs,)
        The vector that has the Dirichlet values, and is zero elsewhere.
    """

    matrix: sparse.csr_array
    load: FloatArray
    features: list[float]
    lift: FloatArray


def train_unless_saved(bench: BenchmarkRun, job: TrainingJob) -> None:
    """Run a job and save its record, unless an earlier run of the benchmark has done so."""
    trainers = {"hints": _train_hints, "ddec": _train_ddec}
    train = trainers.get(job.method, _train_nhcs)

    def train_and_time() -> TrainingRecord:
        torch.set_num_threads(1)
        # Torch loads a great deal when an optimiser is first made, which is no method's cost.
        torch.optim.AdamW([torch.zeros(1)])
        problem = paper_problem(job.family, job.size)
        start_time = time.process_time()
        record = train(bench, job, problem)
        record["seconds"] = time.process_time() - start_time
        return record

    bench.measure_once(job.name, train_and_time)


def _train_nhcs(bench: BenchmarkRun, job: TrainingJob, problem: Problem) -> TrainingRecord:
    recipe = _choose_recipe(bench, job, problem)
    model = run_training(recipe, problem, truth=_choose_ground_truth(bench, job)).model
    model.save(job.weights_path(bench))
    history = [asdict(epoch) for epoch in model.report.history]
    return TrainingRecord(history=history, corrector=model.report.corrector)


def _choose_recipe(bench: BenchmarkRun, job: TrainingJob, problem: Problem) -> Recipe:
    """Return the job's recipe, cut down to the run's budget."""
    make_recipe = RECIPES["paper" if job.method == "paper" else "default"]
    recipe = make_recipe(get_static_solver(problem), None, False)  # corrector, any_load
    if bench.is_quick:
        return shorten_recipe(recipe)
    if job.method == "paper" and bench.budget == "default":
        stages = zip(recipe.stages, PAPER_EPOCHS[job.family], strict=True)
        shortened = tuple(replace(stage, epochs=epochs) for stage, epochs in stages)
        return replace(recipe, stages=shortened)
    return recipe


def _choose_ground_truth(bench: BenchmarkRun, job: TrainingJob) -> str | int | None:
    """Return a closed form, a number of refinements, or None to let training choose."""
    has_closed_form = job.family != "plate" and job.method != "typed"
    if has_closed_form:
        return EXACT_SOLUTION
    # The paper's recipe draws 512 plates in each epoch, so it cannot afford a refined mesh. The
    # error of the unrefined ground truth is still far below the recipe's own.
    if bench.is_quick or job.method == "paper":
        return 0
    return None


def condense_system(problem: Problem, query: Query) -> CondensedSystem:
    """Assemble a query's equations, and eliminate the Dirichlet conditions."""
    solver = get_static_solver(problem)
    discretisation = solver.discretisation
    data = discretisation.evaluate_data(discretisation.check_queries([query]))
    # The paper's materials are uniform, so the first cell's coefficients are those of every cell.
    first_coefficient, second_coefficient = data.material[0, :, 0]
    stiffness = solver.operator.tangent(data.material[..., 0], data.transfer[:, 0]).blocks.to_csr()
    lift = discretisation.constraints.lift(data.dirichlet_values)[:, 0]
    load = data.load[:, 0] - stiffness @ lift

    features = []
    if problem.physics == "helmholtz":
        features = [second_coefficient / LARGEST_ALPHA]
    elif problem.physics == "elasticity":
        features = [second_coefficient / first_coefficient]

    matrix = discretisation.affine_constraints.condense_matrix(stiffness) / first_coefficient
    matrix.eliminate_zeros()
    free_load = load[discretisation.free_dofs] / first_coefficient
    return CondensedSystem(matrix, free_load, features, lift)


def make_hints(problem: Problem, weights_path: Path | None = None) -> Hints:
    """Make an untrained HINTS for the problem, or load a trained one from a file."""
    discretisation = get_static_solver(problem).discretisation
    free_dofs = discretisation.free_dofs.reshape(-1, discretisation.dofs_per_node)
    feature_count = 0 if problem.physics == "poisson" else 1
    hints = Hints(problem.mesh.coordinates, free_dofs, feature_count)
    if weights_path:
        hints.load_state_dict(load_file(weights_path))
    return hints


def _train_hints(bench: BenchmarkRun, job: TrainingJob, problem: Problem) -> TrainingRecord:
    hints = make_hints(problem)
    steps = HINTS_STEPS[bench.budget]
    if bench.budget == "full" and job.family == "plate":
        steps *= 2  # The paper trains on the plate for 20,000 epochs.

    # All queries of the Poisson family have the same matrix.
    matrix_count = 1 if job.family == "poisson" else 16
    systems = [condense_system(problem, query) for query in problem.sample(matrix_count)]
    matrices_and_features = [(system.matrix, system.features) for system in systems]
    losses = hints.fit(matrices_and_features, HINTS_SAMPLES[bench.budget], steps)
    save_file(hints.state_dict(), job.weights_path(bench))
    return TrainingRecord(loss=float(np.mean(losses[-50:])))


def _train_ddec(bench: BenchmarkRun, _: TrainingJob, problem: Problem) -> TrainingRecord:
    """Train DDEC for one epoch, starting from the cotangent weights of linear elements."""
    discretisation = get_static_solver(problem).discretisation
    complex_ = SimplicialComplex(problem.mesh)
    queries = problem.sample(DDEC_SAMPLES[bench.budget])

    gradient = complex_.d(0)
    edges = complex_.simplices(1)
    unit_conductivity = np.ones(len(problem.mesh.cells))
    laplacian = (gradient.T @ star(complex_, 1, unit_conductivity) @ gradient).tocsr()
    edge_weights = -laplacian[edges[:, 0], edges[:, 1]]
    has_weight = edge_weights > 1e-9  # The diagonal edges of a grid have none.
    model = Ddec(edges[has_weight], edge_weights[has_weight], discretisation.free_dofs)

    samples = ground_truth_samples(problem, queries, EXACT_SOLUTION)
    optimiser = torch.optim.Adam(model.parameters(), lr=1e-3, fused=True)
    errors = model.train_epoch(optimiser, samples.data.body_load.T.copy(), samples.values.T.copy())
    return TrainingRecord(error=float(np.median(errors[-32:])))
