"""The same three by NGSolve, with each of its solvers that suits them."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import nhcs_fem as nhcs
from benchmarks.analyses.tasks import BENDING, CORNER, END, LUG, MODES, STEPS
from benchmarks.harness import timed
from benchmarks.quadratic.ngsolve_peer import POISSON, YOUNG, converted
from benchmarks.quadratic.ngsolve_solvers import (
    BDDC,
    CHOLESKY,
    MULTIGRID,
    attach_preconditioner,
    clamped_space,
    invert,
    library,
)
from nhcs_fem.linalg.eigen import EIGENVECTOR_TOLERANCE as MODE_TOLERANCE

# LOBPCG has no stopping rule. On the lug these iterations give about seven and five digits of each frequency,
# which is no more than the eight that our own tolerance asks for.
LOBPCG_ITERATIONS = {MULTIGRID: 7, BDDC: 45}
SHEAR, LAME = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON)


def _heat(mesh: Any, solver: str) -> list[float]:
    """Crank–Nicolson, which has one solve a step to our two. CG corrects the last change, to 1e-5 of that."""
    ng = library()
    space = clamped_space(mesh, solver, order=2, dofs_per_node=1)
    h = END / STEPS
    (u, v), answer = space.TnT(), ng.GridFunction(space)
    stiffness = ng.BilinearForm(
        (ng.grad(u) * ng.grad(v)).Compile() * ng.dx, symmetric=True
    ).Assemble()
    form = ng.BilinearForm(
        (u * v / h + ng.grad(u) * ng.grad(v) / 2).Compile() * ng.dx, symmetric=True
    )
    preconditioner = attach_preconditioner(form, solver)
    inverse = invert(form.Assemble(), solver, preconditioner, 1e-5)
    load = ng.LinearForm(v * ng.ds("tip")).Assemble()
    change = answer.vec.CreateVector()
    left = answer.vec.CreateVector()
    change[:] = 0
    for step in range(STEPS):
        left.data = float(np.sin(5 * (step + 0.5) * h) ** 2) * load.vec - stiffness.mat * answer.vec
        if solver == CHOLESKY:
            change.data = inverse * left
        else:
            left.data -= form.mat * change
            change.data += inverse * left
        answer.vec.data += change
    return [answer(mesh(*CORNER))]


def _modes(mesh: Any, solver: str) -> list[float]:
    """Find the frequencies by ARPACK around NGSolve's factor, to our tolerance, or by its preconditioned LOBPCG."""
    ng = library()
    space = clamped_space(mesh, solver, order=2, dofs_per_node=3)
    u, v = space.TnT()
    strains = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
    energy = 2 * SHEAR * strains + LAME * ng.Trace(ng.Grad(u)) * ng.Trace(ng.Grad(v))
    form = ng.BilinearForm(energy.Compile() * ng.dx, symmetric=True)
    mass = ng.BilinearForm((u * v).Compile() * ng.dx, symmetric=True)
    preconditioner = attach_preconditioner(form, solver)
    form.Assemble(), mass.Assemble()
    if solver != CHOLESKY:
        values, _ = ng.solvers.LOBPCG(
            form.mat,
            mass.mat,
            preconditioner.mat,
            MODES + 2,
            maxit=LOBPCG_ITERATIONS[solver],
            printrates=False,
        )
        return (np.sqrt(np.array(values)[:MODES]) / (2 * np.pi)).tolist()
    x, y = form.mat.CreateColVector(), form.mat.CreateColVector()

    def wrapped(matrix: Any) -> LinearOperator:
        def apply(values: Any) -> Any:
            x.FV().NumPy()[:] = values
            y.data = matrix * x
            return y.FV().NumPy().copy()

        return LinearOperator((len(x.FV().NumPy()),) * 2, apply, dtype=float)

    inverse = wrapped(invert(form, solver, None, 0))
    values = eigsh(
        wrapped(form.mat), MODES, wrapped(mass.mat), sigma=0, OPinv=inverse, tol=MODE_TOLERANCE
    )[0]
    return (np.sqrt(np.sort(values)) / (2 * np.pi)).tolist()


def _bending(mesh: Any, solver: str) -> list[float]:
    """Newton's method in one load step, with our quadrature, and with the tangent written out."""
    ng = library()
    space = clamped_space(mesh, solver, order=2, dofs_per_node=3)
    (u, v), answer = space.TnT(), ng.GridFunction(space)
    f = ng.Id(3) + ng.Grad(answer)
    back, swelling = ng.Inv(f), LAME * ng.log(ng.Det(f))
    rule = ng.dx(intrules={ng.TET: ng.IntegrationRule(ng.TET, 2)})
    a, b = ng.Grad(u) * back, ng.Grad(v) * back
    slope = SHEAR * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) + (SHEAR - swelling) * ng.InnerProduct(
        a.trans, b
    )
    form = ng.BilinearForm(
        (slope + LAME * ng.Trace(a) * ng.Trace(b)).Compile() * rule, symmetric=True
    )
    residual = ng.LinearForm(space)
    residual += (
        -ng.InnerProduct(SHEAR * f + (swelling - SHEAR) * back.trans, ng.Grad(v))
    ).Compile() * rule
    residual += ng.CF((0, 0, BENDING)) * v * ng.ds("tip")
    preconditioner = attach_preconditioner(form, solver)
    step = answer.vec.CreateVector()
    inverse = None
    for _ in range(30):
        form.Assemble(), residual.Assemble()
        if inverse and solver == CHOLESKY:
            inverse.Update()
        else:
            inverse = invert(form, solver, preconditioner, 1e-4)
        step.data = inverse * residual.vec
        answer.vec.data += step
        if step.Norm() < 1e-5 * answer.vec.Norm():  # the next would be below 1e-8
            break
    return [answer(mesh(*CORNER))[2]]


def whole(task: str, path: Path, solver: str) -> dict[str, Any]:
    """From its mesh in memory to the answer."""
    mesh, run = (
        converted(LUG, nhcs.read_mesh(path)),
        {"heat": _heat, "modes": _modes}.get(task, _bending),
    )
    with library().TaskManager():
        seconds, numbers = timed(lambda: run(mesh, solver))
    return {"seconds": seconds, "numbers": numbers}
