"""The classical solve as a torch function, differentiated by adjoint solves to any order.

The solve, the product K(material) u and the form vᵀ (∂K/∂material) u are each differentiated in terms of the three.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping import DEFAULT_TOLERANCE, check_tolerance
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError


class DifferentiableSolver:
    """u(material, load, boundary_values) for linear elements. Each argument defaults to the attribute of its name.

    material: (cells, 2) conductivity and alpha; or the bulk modulus and twice the shear modulus, times thickness.
        An anisotropic one has more columns.
    load: the force or inflow at each vertex, shaped as the solution.
    boundary_values: shaped as the solution; only the entries that the problem holds are read.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Query | None = None,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        get_static_solver(problem)
        self._problem = problem = move_problem(problem, parameters)
        d = get_static_solver(problem).discretisation
        if problem.case.is_incremental:
            raise InputError(
                f"{problem.case.message_prefix}only a steady, linear case can be differentiated."
            )
        if problem.case.has_thermal_strain:
            raise InputError(
                f"{problem.case.message_prefix}DifferentiableSolver cannot be combined with thermal strain."
            )
        if d.null_space:
            raise InputError(
                f"{problem.case.message_prefix}DifferentiableSolver cannot be combined with a free body. Hold a point."
            )
        if problem.case.order > 1 or problem.case.is_adaptive:
            raise InputError(
                f"{problem.case.message_prefix}DifferentiableSolver takes neither order = 2 nor accuracy nor peak_accuracy. "
                "Remove them."
            )
        system = d.evaluate_data(d.check_queries([parameters]))
        self._last = _Call(
            d,
            LinearAssembler(d.mesh, d.law, np.arange(len(d.mesh.cells))),
            system.transfer[:, 0],
            check_tolerance(tolerance),
        )
        self.material = torch.tensor(system.material[d.material_index, :, 0])
        self.load = torch.tensor(d.reshape_by_node(system.load[:, 0]))
        self.boundary_values = torch.tensor(
            d.reshape_by_node(d.constraints.lift(system.dirichlet_values)[:, 0])
        )

    def __call__(
        self,
        material: Tensor | None = None,
        load: Tensor | None = None,
        boundary_values: Tensor | None = None,
    ) -> Tensor:
        """The solution in float64. Shape: (vertices,) or (vertices, dimension)."""
        arguments = []
        for name, given in (
            ("material", material),
            ("load", load),
            ("boundary_values", boundary_values),
        ):
            default = getattr(self, name)
            tensor = default if given is None else torch.as_tensor(given).double()
            if tensor.shape != default.shape:
                raise InputError(
                    f"{name} must have shape {tuple(default.shape)}; it has {tuple(tensor.shape)}."
                )
            arguments.append(tensor)
        self._last = call = self._last.successor()
        result: Tensor = _Solve.apply(call, *arguments)
        return result

    def __repr__(self) -> str:
        return f"DifferentiableSolver({self._problem!r})"


class _Call:
    """The NumPy side of one call. It keeps the solver, which all the call's derivatives use again."""

    def __init__(
        self,
        d: Discretisation,
        assembler: LinearAssembler,
        transfer: Array,
        tolerance: float,
        kept: tuple[Array, LinearSolver] | None = None,
    ) -> None:
        self._d, self._assembler, self._operator = d, assembler, Operator(d, assembler)
        self._transfer, self._tolerance, self._kept = transfer, tolerance, kept

    def successor(self) -> "_Call":
        """For the next call, which may then keep this one's patterns."""
        return _Call(self._d, self._assembler, self._transfer, self._tolerance, self._kept)

    def held(self, like: Tensor) -> Tensor:
        """Which entries of a field its constraints have."""
        used = (
            np.bincount(self._d.affine_constraints.matrix.indices, minlength=self._d.dof_count) > 0
        )
        return torch.as_tensor(self._d.reshape_by_node(used), device=like.device)

    def solve(self, material: Array, load: Array, held: Array) -> Array:
        for name, values in (("material", material), ("load", load), ("boundary_values", held)):
            if not np.isfinite(values).all():
                raise InputError(f"{name} must be finite.")
        lift = self._d.constraints.lift(
            self._d.affine_constraints.constrained_values(held.reshape(-1, 1))
        )
        result = self._solver(material).solve(load.reshape(-1, 1), lift, tolerance=self._tolerance)
        for message in result.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result.values.reshape(load.shape)

    def product(self, material: Array, u: Array) -> Array:
        """Without the transfer, which does not depend on the material."""
        return self._assembler.apply_stiffness(material, u.ravel()).reshape(u.shape)

    def sensitivity(self, u: Array, v: Array) -> Array:
        return self._assembler.material_sensitivity(u.ravel(), v.ravel())

    def _solver(self, material: Array) -> LinearSolver:
        d, kept = self._d, self._kept
        if kept is None or not np.array_equal(kept[0], material):
            law = d.law
            if (
                law.diagonal_coefficients(material)
                if law.is_diagonal
                else np.linalg.eigvalsh(law.constitutive_matrix(material))
            ).min() <= 0:
                raise InputError(
                    "material must be positive definite; only alpha may be zero or negative."
                )
            if cause := d.support_check.describe_floating(law.absorption(material), self._transfer):
                raise InputError(d.case.message_prefix + cause)
            self._kept = kept = (
                material.copy(),
                self._operator.make_solver(material, self._transfer, earlier=kept and kept[1]),
            )
        return kept[1]


def _in_numpy(function: Any, *tensors: Tensor) -> Tensor:
    arrays = (
        np.require(tensor.detach().cpu().numpy(), requirements=["C", "W"]) for tensor in tensors
    )
    return torch.from_numpy(function(*arrays)).to(tensors[0].device)


class _Function(torch.autograd.Function):
    """What the three share. Each takes a `_Call`, then tensors."""

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.call = inputs[0]
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        def pick(i: int) -> list[Any]:
            return [
                value if axis is None else value.select(axis, i)
                for value, axis in zip(inputs, axes, strict=True)
            ]

        return torch.stack([cls.apply(*pick(i)) for i in range(info.batch_size)]), 0


class _Bilinear(_Function):
    @classmethod
    def jvp(cls, context: Any, _: None, *tangents: Tensor) -> Tensor:
        (a, b), (along_a, along_b) = context.saved_tensors, tangents
        result: Tensor = cls.apply(context.call, along_a, b) + cls.apply(context.call, a, along_b)
        return result


class _Product(_Bilinear):
    @staticmethod
    def forward(call: _Call, material: Tensor, u: Tensor) -> Tensor:
        return _in_numpy(call.product, material, u)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        call, (material, u) = context.call, context.saved_tensors
        return None, _Sensitivity.apply(call, u, gradient), _Product.apply(call, material, gradient)


class _Sensitivity(_Bilinear):
    @staticmethod
    def forward(call: _Call, u: Tensor, v: Tensor) -> Tensor:
        return _in_numpy(call.sensitivity, u, v)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        call, (u, v) = context.call, context.saved_tensors
        return None, _Product.apply(call, gradient, v), _Product.apply(call, gradient, u)


class _Solve(_Function):
    @staticmethod
    def forward(call: _Call, material: Tensor, load: Tensor, held: Tensor) -> Tensor:
        return _in_numpy(call.solve, material, load, held)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Function.setup_context(context, (*inputs[:2], output), output)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        call, (material, u), (_, by_material, _, by_held) = (
            context.call,
            context.saved_tensors,
            context.needs_input_grad,
        )
        adjoint = _Solve.apply(
            call, material, gradient, torch.zeros_like(u)
        )  # the matrix is symmetric
        return (
            None,
            -_Sensitivity.apply(call, u, adjoint) if by_material else None,
            adjoint,
            (gradient - _Product.apply(call, material, adjoint)) * call.held(u)
            if by_held
            else None,
        )

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor) -> Tensor:
        call, (material, u), (along_material, along_load, along_held) = (
            context.call,
            context.saved_tensors,
            tangents,
        )
        result: Tensor = _Solve.apply(
            call, material, along_load - _Product.apply(call, along_material, u), along_held
        )
        return result
