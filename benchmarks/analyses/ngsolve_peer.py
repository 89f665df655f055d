"""The same three by NGSolve, with each of its solvers that suits them."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import nhcs_fem as nhcs
from benchmarks.analyses.tasks import BENDING, CORNER, END, LUG, MODES, STEPS
from benchmarks.harness import timed
from benchmarks.quadratic.ngsolve_peer import BDDC, CHOLESKY, JACOBI, POISSON, YOUNG, converted, library

SOLVERS = {"heat": (CHOLESKY, BDDC, JACOBI), "modes": (CHOLESKY, BDDC), "neo-Hookean": (CHOLESKY, BDDC)}
SHEAR, LAME = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON)


def _space(mesh: Any, solver: str, width: int) -> Any:
    ng, options = library(), {"order": 2, "dirichlet": "clamp"}
    if solver == BDDC:
        return (ng.H1 if width == 1 else ng.VectorH1)(mesh, wb_withedges=False, **options)
    return ng.H1(mesh, dim=width, **options)


def _preconditioner(form: Any, solver: str) -> Any:
    return library().Preconditioner(form, "bddc", inverse="sparsecholesky") if solver == BDDC else None


def _inverse(form: Any, solver: str, preconditioner: Any, tolerance: float) -> Any:
    free = form.space.FreeDofs()
    if solver == CHOLESKY:
        return form.mat.Inverse(free, inverse="sparsecholesky")
    inner = preconditioner.mat if preconditioner else form.mat.CreateSmoother(free)
    return library().CGSolver(form.mat, inner, tol=tolerance, maxiter=5000, printrates=False)


def _heat(mesh: Any, solver: str) -> list[float]:
    """Crank–Nicolson, which has one solve a step to our two. CG corrects the last change, to 1e-5 of that."""
    ng, space, h = library(), _space(mesh, solver, 1), END / STEPS
    (u, v), answer = space.TnT(), ng.GridFunction(space)
    stiffness = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
    form = ng.BilinearForm((u * v / h + ng.grad(u) * ng.grad(v) / 2) * ng.dx, symmetric=True)
    preconditioner = _preconditioner(form, solver)
    inverse = _inverse(form.Assemble(), solver, preconditioner, 1e-5)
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
    """ARPACK about its factor; or its LOBPCG, for as many iterations as six digits need."""
    ng, space = library(), _space(mesh, solver, 3)
    u, v = space.TnT()
    strains = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
    energy = 2 * SHEAR * strains + LAME * ng.Trace(ng.Grad(u)) * ng.Trace(ng.Grad(v))
    form = ng.BilinearForm(energy.Compile() * ng.dx, symmetric=True)
    mass = ng.BilinearForm(u * v * ng.dx, symmetric=True)
    preconditioner = _preconditioner(form, solver)
    form.Assemble(), mass.Assemble()
    if solver == BDDC:
        values = ng.solvers.LOBPCG(form.mat, mass.mat, preconditioner.mat, MODES + 2, maxit=45, printrates=False)[0]
        return (np.sqrt(np.array(values)[:MODES]) / (2 * np.pi)).tolist()
    x, y = form.mat.CreateColVector(), form.mat.CreateColVector()

    def wrapped(matrix: Any) -> LinearOperator:
        def apply(values: Any) -> Any:
            x.FV().NumPy()[:] = values
            y.data = matrix * x
            return y.FV().NumPy().copy()

        return LinearOperator((len(x.FV().NumPy()),) * 2, apply, dtype=float)

    inverse = wrapped(_inverse(form, solver, None, 0))
    values = eigsh(wrapped(form.mat), MODES, wrapped(mass.mat), sigma=0, OPinv=inverse, tol=1e-6)[0]
    return (np.sqrt(np.sort(values)) / (2 * np.pi)).tolist()


def _bending(mesh: Any, solver: str) -> list[float]:
    """Newton's method in one load step, with our quadrature, and with the tangent written out."""
    ng, space = library(), _space(mesh, solver, 3)
    (u, v), answer = space.TnT(), ng.GridFunction(space)
    f = ng.Id(3) + ng.Grad(answer)
    back, swelling = ng.Inv(f), LAME * ng.log(ng.Det(f))
    rule = ng.dx(intrules={ng.TET: ng.IntegrationRule(ng.TET, 2)})
    a, b = ng.Grad(u) * back, ng.Grad(v) * back
    slope = SHEAR * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) + (SHEAR - swelling) * ng.InnerProduct(a.trans, b)
    form = ng.BilinearForm((slope + LAME * ng.Trace(a) * ng.Trace(b)).Compile() * rule, symmetric=True)
    residual = ng.LinearForm(space)
    residual += (-ng.InnerProduct(SHEAR * f + (swelling - SHEAR) * back.trans, ng.Grad(v))).Compile() * rule
    residual += ng.CF((0, 0, BENDING)) * v * ng.ds("tip")
    preconditioner, step, inverse = _preconditioner(form, solver), answer.vec.CreateVector(), None
    for _ in range(30):
        form.Assemble(), residual.Assemble()
        if inverse and solver == CHOLESKY:
            inverse.Update()
        else:
            inverse = _inverse(form, solver, preconditioner, 1e-4)
        step.data = inverse * residual.vec
        answer.vec.data += step
        if step.Norm() < 1e-5 * answer.vec.Norm():  # the next would be below 1e-8
            break
    return [answer(mesh(*CORNER))[2]]


def whole(task: str, path: Path, solver: str) -> dict[str, Any]:
    """From its mesh in memory to the answer."""
    mesh, run = converted(LUG, nhcs.read_mesh(path)), {"heat": _heat, "modes": _modes}.get(task, _bending)
    with library().TaskManager():
        seconds, numbers = timed(lambda: run(mesh, solver))
    return {"seconds": seconds, "numbers": numbers}
