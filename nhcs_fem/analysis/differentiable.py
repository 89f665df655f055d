"""The finite element solve as a torch function, differentiated by adjoint solves to any order.

Write m for the material and K(m) for the stiffness matrix, which is symmetric and linear in m.
Three autograd functions are defined:

- `_Solve` gives the u for which K(m) u = f, under the Dirichlet conditions;
- `_StiffnessProduct` gives K(m) u;
- `_MaterialSensitivity` gives vᵀ (∂K/∂m) u.

The derivatives of each are written in terms of the three, so they can be differentiated again.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.analysis.static import PreparedSolver, get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE, check_tolerance
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError


class DifferentiableSolver:
    """The steady, linear solve with linear elements, as a differentiable torch function.

    Calling it gives u(material, load, boundary_values). The backward pass is one adjoint solve,
    which reuses the set-up of the forward one. Higher derivatives and `torch.func` work too.

    Parameters
    ----------
    problem
        A steady, linear problem of order 1.
    parameters
        Values of the problem's parameters, by name. They give the attributes below, and any shape
        or heat transfer coefficient. Those that are left out take their defaults.
    tolerance
        The relative error to which each solve is taken.

    Attributes
    ----------
    material : (cells, 2)
        For a scalar problem, the conductivity k and the α of −∇·(k ∇u) + α u = f. For a solid, the
        bulk modulus λ + 2μ / dimension and twice the shear modulus, both times the thickness. An
        anisotropic material has more columns.
    load : (vertices,) or (vertices, dimension)
        The inflow or the force at each vertex.
    boundary_values : (vertices,) or (vertices, dimension)
        The Dirichlet values. Only the entries that the problem constrains are read.

    Raises
    ------
    InputError
        If the problem is transient or nonlinear, has thermal strain, is a free body, or sets
        `order = 2`, `accuracy` or `peak_accuracy`.

    Examples
    --------
    u is inversely proportional to the conductivity k, so d(ln Σu)/dk is −1/k:

    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> import torch
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3), domain={"source": 1}, boundary={"all": {"value": 0}}
    ... )
    >>> solve = nhcs.DifferentiableSolver(problem)
    >>> k = torch.tensor(2.0, requires_grad=True)
    >>> solve(material=k * solve.material).sum().log().backward()
    >>> round(k.grad.item(), 4)
    -0.5
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Query | None = None,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        get_static_solver(problem)  # This raises if it is not a problem, or is too large.
        self._problem = move_problem(problem, parameters)
        discretisation = get_static_solver(self._problem).discretisation
        _require_differentiable(discretisation)
        # The data are a batch of one, whose last axis is dropped below.
        data = discretisation.evaluate_data(discretisation.check_queries([parameters]))

        mesh = discretisation.mesh
        material_index = np.arange(len(mesh.cells))  # Each cell has a material of its own.
        assembler = LinearAssembler(mesh, discretisation.law, material_index)
        self._last_backend = _Backend(
            discretisation, assembler, data.transfer[:, 0], check_tolerance(tolerance)
        )

        lift = discretisation.constraints.lift(data.dirichlet_values)
        self.material = torch.tensor(data.material[discretisation.material_index, :, 0])
        self.load = torch.tensor(discretisation.reshape_by_node(data.load[:, 0]))
        self.boundary_values = torch.tensor(discretisation.reshape_by_node(lift[:, 0]))

    def __call__(
        self,
        material: Tensor | None = None,
        load: Tensor | None = None,
        boundary_values: Tensor | None = None,
    ) -> Tensor:
        """Solve for the values at the vertices.

        Parameters
        ----------
        material, load, boundary_values
            Each has the shape and the meaning of the attribute of its name, which is its default.

        Returns
        -------
        Tensor : (vertices,) or (vertices, dimension)
            The solution in float64, on the device of `material`.

        Raises
        ------
        InputError
            If an argument has the wrong shape or is not finite, or if the material is not positive
            definite.
        ConvergenceError
            If the linear solve does not reach the tolerance.
        """
        material = _check_argument("material", material, default=self.material)
        load = _check_argument("load", load, default=self.load)
        boundary_values = _check_argument(
            "boundary_values", boundary_values, default=self.boundary_values
        )
        backend = self._last_backend.for_next_call()
        self._last_backend = backend
        u: Tensor = _Solve.apply(backend, material, load, boundary_values)
        return u

    def __repr__(self) -> str:
        return f"DifferentiableSolver({self._problem!r})"


def _require_differentiable(discretisation: Discretisation) -> None:
    """Refuse a case that the differentiable solve does not cover."""
    case = discretisation.case
    prefix = case.message_prefix
    if case.is_incremental:
        raise InputError(f"{prefix}only a steady, linear case can be differentiated.")
    if case.has_thermal_strain:
        raise InputError(f"{prefix}DifferentiableSolver cannot be combined with thermal strain.")
    if discretisation.null_space:
        raise InputError(
            f"{prefix}DifferentiableSolver cannot be combined with a free body. Fix a point."
        )
    if case.order > 1 or case.is_adaptive:
        raise InputError(
            f"{prefix}DifferentiableSolver takes neither order = 2 nor accuracy nor peak_accuracy. "
            "Remove them."
        )


def _check_argument(name: str, value: Tensor | None, default: Tensor) -> Tensor:
    """Return an argument in float64, or its default. Refuse one of another shape."""
    if value is None:
        return default
    tensor = torch.as_tensor(value).double()
    if tensor.shape != default.shape:
        raise InputError(
            f"{name} must have shape {tuple(default.shape)}; it has {tuple(tensor.shape)}."
        )
    return tensor


class _Backend:
    """The NumPy side of one call. It keeps the linear solver, which all its derivatives reuse.

    Each call has a backend of its own, since its backward pass may come after later calls.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        assembler: LinearAssembler,
        transfer: FloatArray,
        tolerance: float,
        last: PreparedSolver | None = None,
    ) -> None:
        self._discretisation = discretisation
        self._assembler = assembler
        self._operator = Operator(discretisation, assembler)
        self._transfer = transfer
        self._tolerance = tolerance
        self._last = last

    def for_next_call(self) -> "_Backend":
        """Make the next call's backend, which starts from this one's linear solver."""
        return _Backend(
            self._discretisation, self._assembler, self._transfer, self._tolerance, self._last
        )

    def constrained_mask(self, device: torch.device) -> Tensor:
        """Say which entries of a field occur in a constraint."""
        discretisation = self._discretisation
        constrained_dofs = discretisation.affine_constraints.matrix.indices
        is_constrained = np.bincount(constrained_dofs, minlength=discretisation.dof_count) > 0
        return torch.as_tensor(discretisation.reshape_by_node(is_constrained), device=device)

    def solve(
        self, material: FloatArray, load: FloatArray, boundary_values: FloatArray
    ) -> FloatArray:
        """Solve K(material) u = load, under the Dirichlet conditions."""
        arguments = {"material": material, "load": load, "boundary_values": boundary_values}
        for name, values in arguments.items():
            if not np.isfinite(values).all():
                raise InputError(f"{name} must be finite.")
        constraints = self._discretisation.affine_constraints
        dirichlet_values = constraints.constrained_values(boundary_values.reshape(-1, 1))
        lift = self._discretisation.constraints.lift(dirichlet_values)
        solver = self._get_solver(material)
        result = solver.solve(load.reshape(-1, 1), lift, tolerance=self._tolerance)
        for message in result.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result.values.reshape(load.shape)

    def stiffness_product(self, material: FloatArray, u: FloatArray) -> FloatArray:
        """Compute K(material) u without the Robin term, which does not depend on the material."""
        return self._assembler.apply_stiffness(material, u.ravel()).reshape(u.shape)

    def material_sensitivity(self, u: FloatArray, v: FloatArray) -> FloatArray:
        """Compute vᵀ (∂K/∂material) u, which has the shape of the material."""
        return self._assembler.material_sensitivity(u.ravel(), v.ravel())

    def _get_solver(self, material: FloatArray) -> LinearSolver:
        last = self._last
        if last is not None and np.array_equal(last.coefficients, material):
            return last.solver
        self._check_material(material)
        earlier = last.solver if last else None
        solver = self._operator.make_solver(material, self._transfer, earlier=earlier)
        self._last = PreparedSolver(material.copy(), solver)
        return solver

    def _check_material(self, material: FloatArray) -> None:
        """Refuse a material that is not positive definite, or that leaves u undetermined."""
        discretisation = self._discretisation
        law = discretisation.law
        if law.is_diagonal:
            eigenvalues = law.diagonal_coefficients(material)
        else:
            eigenvalues = np.linalg.eigvalsh(law.constitutive_matrix(material))
        if eigenvalues.min() <= 0:
            raise InputError(
                "material must be positive definite; only alpha may be zero or negative."
            )
        absorption = law.absorption(material)
        cause = discretisation.support_check.describe_floating(absorption, self._transfer)
        if cause:
            raise InputError(discretisation.case.message_prefix + cause)


def _call_with_arrays(function: Callable[..., FloatArray], *tensors: Tensor) -> Tensor:
    """Call a NumPy function on tensors, and put its result on the device of the first."""
    # The kernels are compiled for arrays that are contiguous and writeable.
    arrays = [
        np.require(tensor.detach().cpu().numpy(), requirements=["C", "W"]) for tensor in tensors
    ]
    return torch.from_numpy(function(*arrays)).to(tensors[0].device)


class _BackendFunction(torch.autograd.Function):
    """An autograd function whose arguments are a `_Backend` and then tensors."""

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Save the backend and the tensors, for both modes of differentiation."""
        backend, *tensors = inputs
        context.backend = backend
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        """Apply the function to each member of a batch in turn, and stack them along axis 0."""
        outputs = []
        for member in range(info.batch_size):
            arguments = [
                value if axis is None else value.select(axis, member)
                for value, axis in zip(inputs, axes, strict=True)
            ]
            outputs.append(cls.apply(*arguments))
        return torch.stack(outputs), 0


class _BilinearFunction(_BackendFunction):
    """A function of two tensors that is linear in each."""

    @classmethod
    def jvp(cls, context: Any, _: None, *tangents: Tensor) -> Tensor:
        """Differentiate in forward mode, by the product rule."""
        backend = context.backend
        a, b = context.saved_tensors
        a_tangent, b_tangent = tangents
        tangent: Tensor = cls.apply(backend, a_tangent, b) + cls.apply(backend, a, b_tangent)
        return tangent


class _StiffnessProduct(_BilinearFunction):
    """The forces K(material) u."""

    @staticmethod
    def forward(backend: _Backend, material: Tensor, u: Tensor) -> Tensor:
        return _call_with_arrays(backend.stiffness_product, material, u)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients for the backend, the material and u."""
        material, u = context.saved_tensors
        material_gradient = _MaterialSensitivity.apply(context.backend, u, gradient)
        u_gradient = _StiffnessProduct.apply(context.backend, material, gradient)
        return None, material_gradient, u_gradient


class _MaterialSensitivity(_BilinearFunction):
    """The derivative of vᵀ K(material) u by the material."""

    @staticmethod
    def forward(backend: _Backend, u: Tensor, v: Tensor) -> Tensor:
        return _call_with_arrays(backend.material_sensitivity, u, v)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients for the backend, u and v. `gradient` is shaped as a material."""
        u, v = context.saved_tensors
        u_gradient = _StiffnessProduct.apply(context.backend, gradient, v)
        v_gradient = _StiffnessProduct.apply(context.backend, gradient, u)
        return None, u_gradient, v_gradient


class _Solve(_BackendFunction):
    """The solution u of K(material) u = load, under the Dirichlet conditions."""

    @staticmethod
    def forward(
        backend: _Backend, material: Tensor, load: Tensor, boundary_values: Tensor
    ) -> Tensor:
        """Solve in NumPy."""
        return _call_with_arrays(backend.solve, material, load, boundary_values)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Save the material and the solution, which are all that the derivatives need."""
        backend, material, _, _ = inputs
        _BackendFunction.setup_context(context, (backend, material, output), output)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients for the backend, the material, the load and the boundary values.

        K is symmetric, so the adjoint solution λ solves K λ = gradient, with Dirichlet values of
        zero. λ is itself the gradient for the load.
        """
        backend = context.backend
        material, u = context.saved_tensors
        _, needs_material, _, needs_boundary_values = context.needs_input_grad
        adjoint = _Solve.apply(backend, material, gradient, torch.zeros_like(u))
        material_gradient = None
        if needs_material:
            material_gradient = -_MaterialSensitivity.apply(backend, u, adjoint)
        boundary_gradient = None
        if needs_boundary_values:
            adjoint_residual = gradient - _StiffnessProduct.apply(backend, material, adjoint)
            boundary_gradient = adjoint_residual * backend.constrained_mask(u.device)
        return None, material_gradient, adjoint, boundary_gradient

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> Tensor:
        """Differentiate in forward mode, by solving K δu = δload − K(δmaterial) u."""
        backend = context.backend
        material, u = context.saved_tensors
        material_tangent, load_tangent, boundary_tangent = tangents
        load = load_tangent - _StiffnessProduct.apply(backend, material_tangent, u)
        u_tangent: Tensor = _Solve.apply(backend, material, load, boundary_tangent)
        return u_tangent
