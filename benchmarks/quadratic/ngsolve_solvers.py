"""NGSolve's linear solvers, each set up in the way that makes it quickest.

A solver is given by its name in the tables, which is one of the four constants below. Inside
NGSolve's `TaskManager`, a solve takes these steps:

    space = clamped_space(mesh, solver, order, dofs_per_node)
    form = ...  # a bilinear form on the space
    preconditioner = attach_preconditioner(form, solver)
    form.Assemble()
    inverse = invert(form, solver, preconditioner, tolerance)

NGSolve is not a dependency of the project, so it is imported only when it is first used.
"""

from __future__ import annotations

import os
from functools import cache
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import ngsolve

CHOLESKY = "sparse Cholesky"
MULTIGRID = "multigrid"  # Gauss–Seidel smoothing around a direct solve on the vertices
BDDC = "BDDC"  # balancing domain decomposition, with a coarse space of the vertices alone
JACOBI = "CG with Jacobi"

PRECONDITIONER_TYPES = {MULTIGRID: "multigrid", BDDC: "bddc"}
MAX_ITERATIONS = 20_000  # Jacobi needs thousands, and no solver may stop short of its tolerance


def is_ngsolve_installed() -> bool:
    """Tell whether NGSolve can be imported, without importing it."""
    return find_spec("ngsolve") is not None


@cache
def import_ngsolve() -> ModuleType:
    """Import NGSolve, make it quiet, and give it every core."""
    import ngsolve

    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(len(os.sched_getaffinity(0)))
    return ngsolve


def clamped_space(
    mesh: ngsolve.Mesh, solver: str, order: int, dofs_per_node: int
) -> ngsolve.FESpace:
    """Make the finite element space, with Dirichlet conditions on the boundary `clamp`.

    `H1` with `dim` gives a matrix of small blocks, which is the quicker. BDDC does not take such a
    matrix, so its vector fields have a `VectorH1` space.
    """
    ng = import_ngsolve()
    if solver != BDDC:
        return ng.H1(mesh, dim=dofs_per_node, order=order, dirichlet="clamp")
    space_type = ng.H1 if dofs_per_node == 1 else ng.VectorH1
    return space_type(mesh, wb_withedges=False, order=order, dirichlet="clamp")


def attach_preconditioner(form: ngsolve.BilinearForm, solver: str) -> ngsolve.Preconditioner | None:
    """Attach the solver's preconditioner to a form, whose every assembly then sets it up.

    The result is None for the Cholesky and Jacobi solvers, which need only the assembled matrix.
    """
    if solver not in PRECONDITIONER_TYPES:
        return None
    ng = import_ngsolve()
    return ng.Preconditioner(form, PRECONDITIONER_TYPES[solver], inverse="sparsecholesky")


def invert(
    form: ngsolve.BilinearForm,
    solver: str,
    preconditioner: ngsolve.Preconditioner | None,
    tolerance: float,
) -> ngsolve.BaseMatrix:
    """Return the inverse of an assembled form's matrix, on the free degrees of freedom.

    It is a factorisation, or else the conjugate gradient method to a relative `tolerance`. The
    `preconditioner` is what `attach_preconditioner` returned for this form and solver.
    """
    free_dofs = form.space.FreeDofs()
    if solver == CHOLESKY:
        return form.mat.Inverse(free_dofs, inverse="sparsecholesky")
    if solver == JACOBI:
        approximate_inverse = form.mat.CreateSmoother(free_dofs)
    else:
        assert preconditioner is not None
        approximate_inverse = preconditioner.mat
    return import_ngsolve().CGSolver(
        form.mat, approximate_inverse, tol=tolerance, maxiter=MAX_ITERATIONS, printrates=False
    )
