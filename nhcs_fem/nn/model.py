"""`NHCS`: the Neural Hodge Corrective Solver of one problem, as a torch module.

"The paper" is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers: A Hybrid
Iterative–Neural Framework*. A *query* is one set of values for the problem's parameters, such as a
load case with its material constants. The *Hodge stars* are the inner products that make up the
stiffness and mass matrices of linear elements, and here they are learned. The *corrector* is a CNN
that works on a *raster*, which is an image of a field on the mesh.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from nhcs_fem.analysis.static import require_problem
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.models.conditioned import ConditionedModel, unmoved_problem
from nhcs_fem.learning.models.diagonal import DiagonalModel, find_feature_beyond_paper
from nhcs_fem.learning.models.full import FullModel
from nhcs_fem.learning.models.paper import PaperModel
from nhcs_fem.learning.models.protocol import ModelType
from nhcs_fem.learning.runtime.conditioning import ConditioningInput, evaluate_problem_data
from nhcs_fem.learning.runtime.preconditioner import Preconditioner
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.corrector import CNN, Rasterisation
from nhcs_fem.nn.linear_maps import numpy_map
from nhcs_fem.nn.mesh_maps import DataTensors, MeshMaps
from nhcs_fem.nn.operator import Corrector, HodgeOperator
from nhcs_fem.nn.parameters import (
    ConditionedStarParameters,
    DiagonalStarParameters,
    FullStarParameters,
    PaperStarParameters,
    StarParameters,
)
from nhcs_fem.nn.richardson import richardson_until_converged
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

# The module that holds the weights of the Hodge stars, for each model type. The stars are a full
# matrix in each cell; the same as a function of the query's shape or image; one weight on each
# edge; or the paper's own four diagonals.
STAR_PARAMETERS: dict[type, Callable[[ModelGeometry, Weights], StarParameters]] = {
    FullModel: FullStarParameters,
    ConditionedModel: ConditionedStarParameters,
    DiagonalModel: DiagonalStarParameters,
    PaperModel: PaperStarParameters,
}


class _DefaultCorrector(Enum):
    """The default of the argument `corrector`. It cannot be None, which means no corrector."""

    BUILT_IN_CNN = "the built-in CNN"

    def __repr__(self) -> str:
        return f"<{self.value}>"


BUILT_IN_CNN = _DefaultCorrector.BUILT_IN_CNN


class Blueprint(NamedTuple):
    """The parts of a module, which `train` and `Model.to_torch` pass in place of a problem.

    Attributes
    ----------
    model_type
        The kind of Hodge stars, and of iteration.
    geometry
        The problem's discretisation, with the matrices that do not depend on the weights.
    weights
        The weights that the module starts from.
    """

    model_type: ModelType
    geometry: ModelGeometry
    weights: Weights


class NHCS(torch.nn.Module):
    """Solves a problem's queries with learned Hodge stars, a CNN and Richardson's iteration.

    A query is one set of values for the problem's parameters. With K for the stiffness matrix that
    the learned Hodge stars give, the learned operator of a scalar problem is

        L(u) = K u + CNN(K u).

    In elasticity the CNN reads and corrects the stress σ, so L(u) = Bᵀ (σ + CNN(σ)). The forward
    pass repeats u ← u − ε P (L(u) − f) until it converges. Here P is the inverse of K at a nearby
    material, and ε is a step size. The result is differentiable in all the weights. With untrained
    stars and a corrector whose output is zero, it is the answer of linear elements.

    The stars work in float64. The corrector works in the precision of its own weights.

    Parameters
    ----------
    problem
        A steady, linear problem. The module serves its mesh and supports, and no others.
    corrector
        Any module that maps an image of shape (batch, channels, *pixels) to that shape, or None
        for no corrector. Each image x is first scaled to a root mean square of one. The correction
        is (corrector(x) − corrector(−x)) / 2, scaled back, so it is proportional to the load.
        By default the corrector is the paper's four-layer CNN. There is none on a curved surface,
        or with a moving boundary, axisymmetry, anisotropy, thermal strain, periodic faces, slanted
        rollers or a free body.

    Attributes
    ----------
    stars
        The module that holds the weights of the Hodge stars.
    corrector
        The corrector, or None.

    Raises
    ------
    InputError
        If the problem is transient or nonlinear, or is given a corrector that it cannot have.

    Examples
    --------
    >>> import skfem
    >>> import torch
    >>> import nhcs_fem as nhcs
    >>> from nhcs_fem import nn
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     parameters={"k": {"range": [1, 5]}},
    ...     domain={"conductivity": "k", "source": 1},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> channels = nn.NHCS(problem).channels
    >>> corrector = torch.nn.Conv2d(channels, channels, kernel_size=3, padding=1)
    >>> _ = torch.nn.init.zeros_(corrector.weight)  # The module then starts as linear elements.
    >>> module = nn.NHCS(problem, corrector=corrector)
    >>> u = module([{"k": 2}, {"k": 4}])
    >>> [round(peak, 4) for peak in u.amax(dim=1).tolist()]
    [0.0364, 0.0182]
    >>> u.square().sum().backward()
    >>> corrector.weight.grad.shape
    torch.Size([1, 1, 3, 3])
    """

    def __init__(
        self,
        problem: Problem | Blueprint,
        *,
        corrector: torch.nn.Module | _DefaultCorrector | None = BUILT_IN_CNN,
    ) -> None:
        super().__init__()
        if isinstance(problem, Blueprint):
            blueprint = problem
        else:
            blueprint = self._untrained_blueprint(problem)
        self.model_type, self.geometry, weights = blueprint
        discretisation = self.geometry.discretisation
        if discretisation.case.is_incremental:
            raise InputError(
                f"{discretisation.case.message_prefix}the torch module solves steady, linear "
                "cases, and this one is transient or nonlinear. Use train and Model.solve for it."
            )
        self._corrector_layout = self.model_type.corrector_layout(self.geometry)
        self._maps = MeshMaps(self.geometry)
        self._rasterisation: Rasterisation | None = None
        self.stars = STAR_PARAMETERS[type(self.model_type)](self.geometry, weights)

        if corrector is BUILT_IN_CNN:
            corrector = None
            if not _find_obstacle_to_corrector(discretisation):
                corrector = CNN(self._corrector_layout, weights.corrector_layers)
        elif not isinstance(corrector, torch.nn.Module | None):
            raise InputError(f"corrector must be a torch.nn.Module or None, not {corrector!r:.60}.")
        self.corrector = corrector
        if corrector is not None:
            self._rasterisation = self._make_rasterisation()

    @property
    def channels(self) -> int:
        """The number of channels that a corrector is given, and must return."""
        return self._corrector_layout.channels

    def forward(self, queries: Iterable[Query | None]) -> Tensor:
        """Solve a batch of queries.

        Parameters
        ----------
        queries
            One dictionary of parameter values for each query. What it omits takes its default.

        Returns
        -------
        Tensor
            The solutions at the vertices: (batch, vertices), or (batch, vertices, dimension).

        Warns
        -----
        RuntimeWarning
            If the iteration does not converge. The last iterate is then returned.
        """
        solutions = [self.solve(operator) for operator in self.operators(queries)]
        return self._to_batch_first(torch.cat(solutions, dim=1))

    def residual(self, u: Tensor, queries: Iterable[Query | None]) -> Tensor:
        """Return the residual L(u) − f.

        The first phase of the paper's training makes it small at the true solutions.

        Parameters
        ----------
        u
            One field for each query, in the shape that the module returns.
        queries
            One dictionary of parameter values for each query.

        Returns
        -------
        Tensor
            The unbalanced nodal forces, in the shape of `u`. They are zero at the fixed degrees of
            freedom, where the supports bear them.
        """
        operators = self.operators(queries)
        batch_sizes = [operator.data.query_count for operator in operators]
        fields = self.to_columns(u, sum(batch_sizes)).split(batch_sizes, dim=1)
        residuals = []
        for operator, field in zip(operators, fields, strict=True):
            # The transpose of the constraints' map removes the forces that the supports bear.
            remove_reactions = operator.stars.maps.constraint_map.transposed
            residuals.append(remove_reactions(operator.residual(field)))
        return self._to_batch_first(torch.cat(residuals, dim=1))

    def solve(self, operator: HodgeOperator) -> Tensor:
        """Solve L(u) = f by the paper's Algorithm 2, with a preconditioner P.

        The result has the shape (degrees of freedom, batch).
        """
        discretisation = operator.geometry.discretisation
        data = operator.data.arrays

        # P is built from the present weights. It changes the path of the iteration but not its
        # limit, so it needs no gradient. Queries whose material is near the first one's share its
        # P.
        assembled_operator = Operator(discretisation, operator.stars.assemble())
        preconditioner = Preconditioner(assembled_operator, centre=data.coefficients[:, :1])
        precondition = numpy_map(preconditioner.for_batch(data))

        u = operator.dirichlet_field()
        u = richardson_until_converged(
            operator.residual, precondition, u, discretisation.dofs_per_node
        )

        # A model that reads an image of the material adds a last correction at each vertex.
        u = operator.stars.add_vertex_shifts(u)
        null_space = discretisation.null_space
        if null_space:
            # The solution of a free body is given without its rigid motion.
            u = numpy_map(null_space.remove_rigid_motion, transpose=null_space.balance_load)(u)
        return u

    def operator(
        self, data: ProblemData, inputs: Sequence[ConditioningInput] | None = None
    ) -> HodgeOperator:
        """Build L and f from the present weights, for a batch of queries on one mesh.

        The `inputs` give each query's moved mesh or image of the material, if the stars need it.
        """
        maps = self.maps
        if inputs and inputs[0].geometry is not self.geometry:
            maps = MeshMaps(inputs[0].geometry, maps.device)
        stars = self.stars(maps, data, inputs)
        return HodgeOperator(stars, DataTensors.from_arrays(maps, data), self._corrector_on_mesh())

    def operators(self, queries: Iterable[Query | None]) -> list[HodgeOperator]:
        """Check some queries, and build L and f for them.

        One operator serves the whole batch. If the stars depend on the query, each has its own.
        """
        if isinstance(queries, dict | str) or not isinstance(queries, Iterable):
            raise InputError("The module takes a list of queries, each a dict of parameters.")
        queries = list(queries)
        if not queries:
            raise InputError("The module needs at least one query. Give [{}] for the defaults.")

        inputs = self.model_type.conditioning_inputs(self.geometry, queries)
        if inputs is None:
            discretisation = self.geometry.discretisation
            data = discretisation.evaluate_data(discretisation.check_queries(queries))
            return [self.operator(data)]
        return [self.operator(evaluate_problem_data([single]), [single]) for single in inputs]

    @property
    def maps(self) -> MeshMaps:
        """The mesh's fixed matrices, on the device that the weights are on."""
        weight = next(self.stars.parameters())
        if weight.dtype != torch.float64:
            raise InputError(
                f"The Hodge stars need float64, but were converted to {weight.dtype}. Convert the "
                "corrector alone, as in module.corrector.float()."
            )
        if self._maps.device != weight.device:
            self._maps = MeshMaps(self.geometry, weight.device)
        return self._maps

    def to_weights(self) -> Weights:
        """Return a copy of the weights as NumPy arrays, for solving without torch."""
        weights = self.stars.to_weights(self.maps)
        if self.corrector is None:
            return weights
        if not isinstance(self.corrector, CNN):
            raise InputError("Only the built-in corrector can be evaluated without torch.")
        return replace(weights, corrector_layers=self.corrector.to_weights())

    def to_columns(self, fields: Tensor | FloatArray, query_count: int) -> Tensor:
        """Turn fields in the shape that the module returns into (degrees of freedom, batch)."""
        tensor = torch.as_tensor(fields, dtype=torch.float64, device=self.maps.device)
        expected_shape = self._shape_of_fields(query_count)
        if tensor.shape != expected_shape:
            raise InputError(
                f"The fields have the shape {tuple(tensor.shape)}, but one for each query on this "
                f"mesh has the shape {expected_shape}."
            )
        return tensor.flatten(1).T.contiguous()

    def _to_batch_first(self, columns: Tensor) -> Tensor:
        """Turn (degrees of freedom, batch) into the shape that the module returns."""
        return columns.T.contiguous().view(self._shape_of_fields(columns.shape[1]))

    def _shape_of_fields(self, query_count: int) -> tuple[int, ...]:
        vertex_count = len(self.geometry.mesh.points)
        dofs_per_node = self.geometry.law.dofs_per_node
        if dofs_per_node == 1:
            return (query_count, vertex_count)
        return (query_count, vertex_count, dofs_per_node)

    def _choose_model_type(self, problem: Problem) -> ModelType:
        if problem.case.moves:  # The parameters change the part's shape.
            return ConditionedModel.for_shapes(problem.case)
        return FullModel()

    def _untrained_blueprint(self, problem: Problem) -> Blueprint:
        require_problem(problem)
        problem = unmoved_problem(problem)
        model_type = self._choose_model_type(problem)
        geometry = model_type.build_geometry(problem)
        return Blueprint(model_type, geometry, model_type.untrained_weights(geometry))

    def _corrector_on_mesh(self) -> Corrector | None:
        if self.corrector is None:
            return None
        if self._rasterisation is None:  # The corrector was assigned after the module was built.
            self._rasterisation = self._make_rasterisation()
        return Corrector(self.corrector, self._rasterisation)

    def _make_rasterisation(self) -> Rasterisation:
        """Build the maps to and from the corrector's image, or refuse a problem that has none."""
        obstacle = _find_obstacle_to_corrector(self.geometry.discretisation)
        if obstacle:
            prefix = self.geometry.discretisation.case.message_prefix
            raise InputError(
                f"{prefix}a corrector cannot be combined with {obstacle}. Pass corrector=None."
            )
        return Rasterisation(self._corrector_layout)


def _find_obstacle_to_corrector(discretisation: Discretisation) -> str | None:
    """Name what keeps a problem from having a corrector, if anything does."""
    if discretisation.mesh.is_surface_in_space:
        return "a curved surface, which cannot be drawn as an image"
    if discretisation.case.moves:
        return "a boundary that moves, since the image would move with it"
    return find_feature_beyond_paper(discretisation)
