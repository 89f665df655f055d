"""The three tasks of `tasks`, solved by NGSolve with any of its linear solvers that suits them.

The elements are quadratic, on our cells, which are left straight. In the forms, u is the trial
function and v is the test function. μ and λ are Lamé's constants.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import nhcs_fem as nhcs
from benchmarks.analyses import tasks
from benchmarks.analyses.tasks import (
    BENDING_TRACTION,
    HEAT_DURATION,
    HEAT_STEPS,
    LUG,
    MODE_COUNT,
    TIP_CORNER,
    TaskRun,
)
from benchmarks.harness import time_calls
from benchmarks.quadratic.ngsolve_peer import POISSON, SHEAR_MODULUS, YOUNG, convert_mesh
from benchmarks.quadratic.ngsolve_solvers import (
    BDDC,
    CHOLESKY,
    MULTIGRID,
    attach_preconditioner,
    clamped_space,
    import_ngsolve,
    invert,
)
from nhcs_fem.linalg.eigen import EIGENVECTOR_TOLERANCE
from nhcs_fem.utils.arrays import FloatArray

if TYPE_CHECKING:
    import ngsolve

LAME_LAMBDA = YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON)

HEAT_CG_TOLERANCE = 1e-5  # relative to the residual that the previous step's increment leaves
# LOBPCG has no stopping rule. On the lug these iterations give about seven and five digits of each
# frequency, which is no more than the eight that our own tolerance asks for.
LOBPCG_ITERATIONS = {MULTIGRID: 7, BDDC: 45}
LOBPCG_SPARE_VECTORS = 2  # speed up the convergence of the highest wanted modes
MAX_NEWTON_ITERATIONS = 30
NEWTON_CG_TOLERANCE = 1e-4
# Newton's method stops at a correction of this relative size, since the next would be below 1e-8.
NEWTON_CORRECTION_TOLERANCE = 1e-5


def time_task(task: str, mesh_path: Path, solver: str) -> TaskRun:
    """Time a task, from NGSolve's mesh in memory to the answer."""
    mesh = convert_mesh(LUG, nhcs.read_mesh(mesh_path))
    run_task = {
        tasks.HEAT: _solve_heat,
        tasks.MODES: _find_frequencies,
        tasks.NEO_HOOKEAN: _solve_bending,
    }[task]
    with import_ngsolve().TaskManager():
        seconds, numbers = time_calls(lambda: run_task(mesh, solver))
    return TaskRun(seconds=seconds, numbers=numbers)


def _solve_heat(mesh: ngsolve.Mesh, solver: str) -> list[float]:
    """Find the tip's final temperature by Crank–Nicolson, with one solve a step. nhcs-fem has two.

    With the capacity matrix M, the conductivity matrix K and the load f, each step solves

        (M / Δt + K / 2) ΔT = f(t + Δt / 2) - K T.

    An iterative solver starts from the previous step's increment ΔT.
    """
    ng = import_ngsolve()
    space = clamped_space(mesh, solver, order=2, dofs_per_node=1)
    time_step = HEAT_DURATION / HEAT_STEPS
    u, v = space.TnT()
    temperature = ng.GridFunction(space)

    conduction = ng.BilinearForm((ng.grad(u) * ng.grad(v)).Compile() * ng.dx, symmetric=True)
    conduction.Assemble()
    step_integrand = u * v / time_step + ng.grad(u) * ng.grad(v) / 2
    step_form = ng.BilinearForm(step_integrand.Compile() * ng.dx, symmetric=True)
    preconditioner = attach_preconditioner(step_form, solver)
    step_form.Assemble()
    inverse = invert(step_form, solver, preconditioner, HEAT_CG_TOLERANCE)
    unit_load = ng.LinearForm(v * ng.ds("tip")).Assemble()

    increment = temperature.vec.CreateVector()
    residual = temperature.vec.CreateVector()
    increment[:] = 0
    for step in range(HEAT_STEPS):
        flux = float(np.sin(5 * (step + 0.5) * time_step) ** 2)
        residual.data = flux * unit_load.vec - conduction.mat * temperature.vec
        if solver == CHOLESKY:
            increment.data = inverse * residual
        else:
            residual.data -= step_form.mat * increment
            increment.data += inverse * residual
        temperature.vec.data += increment
    return [temperature(mesh(*TIP_CORNER))]


def _find_frequencies(mesh: ngsolve.Mesh, solver: str) -> list[float]:
    """Find the lowest natural frequencies ω / 2π, where K φ = ω² M φ.

    With a factorisation, ARPACK finds them to our own tolerance. With a preconditioner, NGSolve's
    LOBPCG does.
    """
    ng = import_ngsolve()
    space = clamped_space(mesh, solver, order=2, dofs_per_node=3)
    u, v = space.TnT()
    shear_work = 2 * SHEAR_MODULUS * ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
    volumetric_work = LAME_LAMBDA * ng.Trace(ng.Grad(u)) * ng.Trace(ng.Grad(v))
    stiffness = ng.BilinearForm((shear_work + volumetric_work).Compile() * ng.dx, symmetric=True)
    mass = ng.BilinearForm((u * v).Compile() * ng.dx, symmetric=True)
    preconditioner = attach_preconditioner(stiffness, solver)
    stiffness.Assemble()
    mass.Assemble()

    if preconditioner is None:
        eigenvalues = _eigenvalues_by_arpack(stiffness, mass)
    else:
        ritz_values, _ = ng.solvers.LOBPCG(
            stiffness.mat,
            mass.mat,
            preconditioner.mat,
            MODE_COUNT + LOBPCG_SPARE_VECTORS,
            maxit=LOBPCG_ITERATIONS[solver],
            printrates=False,
        )
        eigenvalues = np.array(ritz_values)[:MODE_COUNT]
    return (np.sqrt(eigenvalues) / (2 * np.pi)).tolist()


def _eigenvalues_by_arpack(
    stiffness: ngsolve.BilinearForm, mass: ngsolve.BilinearForm
) -> FloatArray:
    """Find the lowest eigenvalues in rising order, by shift-invert with NGSolve's factorisation."""
    operand = stiffness.mat.CreateColVector()
    product = stiffness.mat.CreateColVector()
    dof_count = len(operand.FV().NumPy())

    def as_scipy_operator(matrix: ngsolve.BaseMatrix) -> LinearOperator:
        """Wrap a matrix of NGSolve's so that it multiplies NumPy vectors."""

        def multiply(values: FloatArray) -> FloatArray:
            operand.FV().NumPy()[:] = values
            product.data = matrix * operand
            return product.FV().NumPy().copy()

        return LinearOperator((dof_count, dof_count), multiply, dtype=float)

    inverse = invert(stiffness, CHOLESKY, preconditioner=None, tolerance=0)
    eigenvalues, _ = eigsh(
        as_scipy_operator(stiffness.mat),
        k=MODE_COUNT,
        M=as_scipy_operator(mass.mat),
        sigma=0,
        OPinv=as_scipy_operator(inverse),
        tol=EIGENVECTOR_TOLERANCE,
    )
    return np.sort(eigenvalues)


def _solve_bending(mesh: ngsolve.Mesh, solver: str) -> list[float]:
    """Find the tip's neo-Hookean deflection by Newton's method, in one load step."""
    ng = import_ngsolve()
    space = clamped_space(mesh, solver, order=2, dofs_per_node=3)
    displacement = ng.GridFunction(space)
    tangent, residual = _neo_hookean_forms(space, displacement)
    preconditioner = attach_preconditioner(tangent, solver)

    correction = displacement.vec.CreateVector()
    inverse = None
    for _ in range(MAX_NEWTON_ITERATIONS):
        tangent.Assemble()
        residual.Assemble()
        if inverse and solver == CHOLESKY:
            inverse.Update()  # factorises the new values in the ordering that it has
        else:
            inverse = invert(tangent, solver, preconditioner, NEWTON_CG_TOLERANCE)
        correction.data = inverse * residual.vec
        displacement.vec.data += correction
        if correction.Norm() < NEWTON_CORRECTION_TOLERANCE * displacement.vec.Norm():
            break
    return [displacement(mesh(*TIP_CORNER))[2]]


def _neo_hookean_forms(
    space: ngsolve.FESpace, displacement: ngsolve.GridFunction
) -> tuple[ngsolve.BilinearForm, ngsolve.LinearForm]:
    """Make the tangent stiffness and the residual force, which follow the current `displacement`.

    With the deformation gradient F and J = det F, the first Piola–Kirchhoff stress is

        P = μ F + (λ ln J - μ) F⁻ᵀ.

    Its derivative is written out, and not left to NGSolve. With the spatial gradients A = ∇u F⁻¹
    and B = ∇v F⁻¹, it gives the integrand

        μ ∇u : ∇v + (μ - λ ln J) Aᵀ : B + λ tr A tr B.

    The quadrature is of degree 2, as ours is.
    """
    ng = import_ngsolve()
    u, v = space.TnT()
    dx = ng.dx(intrules={ng.TET: ng.IntegrationRule(ng.TET, 2)})
    deformation_gradient = ng.Id(3) + ng.Grad(displacement)
    inverse_gradient = ng.Inv(deformation_gradient)
    lambda_log_j = LAME_LAMBDA * ng.log(ng.Det(deformation_gradient))

    spatial_grad_u = ng.Grad(u) * inverse_gradient
    spatial_grad_v = ng.Grad(v) * inverse_gradient
    tangent_integrand = (
        SHEAR_MODULUS * ng.InnerProduct(ng.Grad(u), ng.Grad(v))
        + (SHEAR_MODULUS - lambda_log_j) * ng.InnerProduct(spatial_grad_u.trans, spatial_grad_v)
        + LAME_LAMBDA * ng.Trace(spatial_grad_u) * ng.Trace(spatial_grad_v)
    )
    tangent = ng.BilinearForm(tangent_integrand.Compile() * dx, symmetric=True)

    piola_stress = (
        SHEAR_MODULUS * deformation_gradient
        + (lambda_log_j - SHEAR_MODULUS) * inverse_gradient.trans
    )
    residual = ng.LinearForm(space)
    residual += (-ng.InnerProduct(piola_stress, ng.Grad(v))).Compile() * dx
    residual += ng.CF((0, 0, BENDING_TRACTION)) * v * ng.ds("tip")
    return tangent, residual
