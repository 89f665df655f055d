"""The paper's own configuration, in its symbols. Algorithm 2 solves, and Algorithm 1 trains.

The paper is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers: A Hybrid
Iterative–Neural Framework*.

    L    the learned operator, L(u) = Δu + CNN(Δu), from the diagonals B₀, B₁, D₀ and D₁
    f    the forcing
    A    the Jacobi stencil, which is the stiffness matrix of linear elements
    N    the number of Jacobi iterations
    M    the number of learned corrections
    ε    their step size

Taken to the letter, the paper does not run. docs/method.md lists how it is read here.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.models.paper import PAPER_SETTINGS, PaperModel
from nhcs_fem.learning.models.protocol import ModelType
from nhcs_fem.learning.runtime.initial_guess import JacobiStencil, uniaxial_field
from nhcs_fem.nn.descent import GradientDescent, ParameterGroup, relative_squared_errors
from nhcs_fem.nn.model import NHCS
from nhcs_fem.nn.operator import HodgeOperator
from nhcs_fem.utils.arrays import TINY, FloatArray
from nhcs_fem.utils.errors import InputError, check_whole_number


class PaperNHCS(NHCS):
    """The paper's configuration of `NHCS`, with the paper's N, M and ε for the problem's equation.

    It learns the four diagonals B₀, B₁, D₀ and D₁, and its corrector reads Δu as it is. It takes a
    fixed number of steps with no preconditioner, so its result has not converged to L(u) = f.

    Parameters
    ----------
    problem
        A steady, linear problem with isotropic materials and ordinary supports.
    corrector
        Any module that maps an image of shape (batch, channels, *pixels) to that shape, or None
        for no corrector. By default it is the paper's CNN.

    Examples
    --------
    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> from nhcs_fem import nn
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     parameters={"a": {"range": [0, 1]}},
    ...     domain={"source": "a * sin(3 * pi * x)"},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> nn.PaperNHCS(problem)([{"a": 0.5}]).shape
    torch.Size([1, 81])
    """

    model_type: PaperModel

    def solve(self, operator: HodgeOperator) -> Tensor:
        """Run Algorithm 2, "NHCS Testing". The result is (degrees of freedom, batch)."""
        L, f = self.pointwise_equation(operator)
        N = self.model_type.fixed_steps.jacobi_sweeps
        M = self.model_type.fixed_steps.steps
        epsilon = self.model_type.fixed_steps.step_size

        # Initialize: u⁰ ← 0, except at the Dirichlet conditions.
        guess = self._initial_field(operator.data.arrays)

        # Jacobi pre-iterations: u ← u + A⁻¹ (f − A u), where A⁻¹ inverts only the diagonal.
        A = JacobiStencil(self.geometry.linear_elements.operator, operator.data.arrays)
        for _ in range(N):
            guess = guess + A.inverse_diagonal * A.defect(guess)

        # Learned correction iterations.
        u = self.maps.tensor(guess)
        for _ in range(M):
            u = u - epsilon * (L(u) - f)

        return u

    def pointwise_equation(
        self, operator: HodgeOperator
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """Return L and f in the strong, dimensionless form that suits the paper's ε.

        Both are zero at the fixed degrees of freedom, so a step keeps the Dirichlet values.
        """
        to_pointwise = self.maps.is_free * operator.pointwise_factors(self._corrector_layout)
        return lambda u: to_pointwise * operator(u), to_pointwise * operator.load

    def _initial_field(self, data: ProblemData) -> FloatArray:
        """Return u⁰. In elasticity, the paper has a uniaxial field and no Jacobi iterations."""
        discretisation = self.geometry.discretisation
        if self.model_type.fixed_steps.jacobi_sweeps == 0:
            return uniaxial_field(discretisation, data)
        return discretisation.constraints.lift(data.dirichlet_values)

    def _choose_model_type(self, problem: Problem) -> ModelType:
        return PaperModel.for_problem(get_static_solver(problem))


class Example(NamedTuple):
    """A batch of the paper's pairs (uᵢ, fᵢ)."""

    u: Tensor  # the true solutions: (degrees of freedom, batch)
    data: ProblemData  # the materials and loads, which give f
    reactions: FloatArray | None = None  # the true forces on the supports, if they are known


# Algorithm 1, "NHCS Training". Each phase yields its losses, and the caller takes the gradient
# step.


def phase_1(model: PaperNHCS, dataset: Iterable[Example]) -> Iterator[Tensor]:
    """Run one epoch of phase 1, which teaches L to map each true solution to its forcing."""
    for example in dataset:
        L = model.operator(example.data)
        f = L.load
        f_est = L(example.u)
        yield _forcing_loss(model, f_est - f, example)


def phase_2(model: PaperNHCS, dataset: Iterable[Example]) -> Iterator[Tensor]:
    """Run one epoch of phase 2, which teaches the whole of Algorithm 2 to reach each solution."""
    for example in dataset:
        L = model.operator(example.data)
        u = model.solve(L)
        yield relative_squared_errors(u - example.u, example.u).mean()


def train_as_in_paper(
    model: PaperNHCS,
    generate_dataset: Callable[[], Iterable[tuple[Sequence[Query], Tensor | FloatArray]]],
    *,
    epochs: tuple[int, int] | None = None,
) -> list[float]:
    """Train a module in place by the paper's Algorithm 1, with its optimiser and learning rates.

    `nhcs_fem.train(problem, recipe="paper")` runs the same two phases, and also makes the data,
    keeps the best weights and measures them.

    Parameters
    ----------
    model
        The module to train.
    generate_dataset
        The paper's GenerateDataset, which is called once for each epoch. It gives batches, each a
        list of queries with their true solutions in the shape that the module returns.
    epochs
        The number of epochs of phase 1 and of phase 2. By default they are the paper's.

    Returns
    -------
    list of float
        The mean loss of each epoch.

    Examples
    --------
    >>> import numpy as np
    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> from nhcs_fem import nn
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     parameters={"a": {"range": [1, 2]}},
    ...     domain={"source": "a * 2 * pi^2 * sin(pi * x) * sin(pi * y)"},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> x, y, _ = problem.mesh.points.T
    >>> def generate_dataset():
    ...     queries = problem.sample(4)
    ...     solutions = [query["a"] * np.sin(np.pi * x) * np.sin(np.pi * y) for query in queries]
    ...     return [(queries, np.array(solutions))]
    >>> losses = nn.train_as_in_paper(nn.PaperNHCS(problem), generate_dataset, epochs=(3, 2))
    >>> len(losses)
    5
    """
    if not isinstance(model, PaperNHCS):
        raise InputError(f"train_as_in_paper takes a PaperNHCS, not a {type(model).__name__}.")
    settings = PAPER_SETTINGS[model.geometry.law.name]
    epoch_counts = settings.epochs if epochs is None else _check_epochs(epochs)
    theta = [parameter for parameter in model.parameters() if parameter.requires_grad]

    epoch_losses = []
    phases = zip((phase_1, phase_2), epoch_counts, settings.plateaus, strict=True)
    for phase, epoch_count, plateau in phases:
        GD = GradientDescent([ParameterGroup(theta, settings.learning_rate)], plateau)
        for _ in range(epoch_count):
            dataset = (_make_example(model, *batch) for batch in generate_dataset())
            losses = []
            for loss in phase(model, dataset):
                GD.step(loss)  # θ ← GD(loss, θ)
                losses.append(loss.item())
            if not losses:
                raise InputError("generate_dataset gave no batch. It must give some at every call.")
            epoch_losses.append(fmean(losses))
            GD.end_epoch(epoch_losses[-1])
    return epoch_losses


def _check_epochs(epochs: tuple[int, int]) -> list[int]:
    if not isinstance(epochs, tuple | list) or len(epochs) != 2:
        raise InputError(f"epochs must be two numbers, one for each phase, not {epochs!r:.60}.")
    return [check_whole_number(count, "A number of epochs", 0) for count in epochs]


def _make_example(model: PaperNHCS, queries: Sequence[Query], u: Tensor | FloatArray) -> Example:
    discretisation = model.geometry.discretisation
    data = discretisation.evaluate_data(discretisation.check_queries(queries))
    return Example(model.to_columns(u, len(data)), data)


def _forcing_loss(model: PaperNHCS, forcing_error: Tensor, example: Example) -> Tensor:
    """Measure f_est − f on the free degrees of freedom, relative to what drives the problem.

    That is the load or, where only the Dirichlet values drive it, the forces on the supports.
    """
    law = model.geometry.law
    data = example.data
    load = data.load * model.geometry.discretisation.free_dofs[:, None]
    support_forces = example.reactions
    if support_forces is None:
        support_forces = data.dirichlet_values * law.largest_modulus(data.material)
    driving_forces = np.vstack([load, np.where(load.any(axis=0), 0, support_forces)])

    free_error = model.maps.is_free * forcing_error
    errors = relative_squared_errors(free_error, model.maps.tensor(driving_forces))
    if PAPER_SETTINGS[law.name].takes_root_of_loss:
        errors = errors.clamp(min=TINY).sqrt()
    return errors.mean()
