"""NGSolve's linear solvers, each set up in the way that makes it quickest. Call them inside its `TaskManager`."""

import os
from functools import cache
from typing import Any

CHOLESKY = "sparse Cholesky"
MULTIGRID = "multigrid"  # Gauss–Seidel smoothing around a direct solve on the vertices
BDDC = "BDDC"  # with a coarse space of the vertices alone
JACOBI = "CG with Jacobi"

PRECONDITIONER_TYPES = {MULTIGRID: "multigrid", BDDC: "bddc"}
MAX_ITERATIONS = 20_000  # Jacobi needs thousands, and no solver may stop short of its tolerance


@cache
def library() -> Any:
    """Import NGSolve, make it quiet, and give it every core."""
    import ngsolve

    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(len(os.sched_getaffinity(0)))
    return ngsolve


def clamped_space(mesh: Any, solver: str, order: int, dofs_per_node: int) -> Any:
    """Make the finite element space, with Dirichlet conditions on the boundary `clamp`.

    A matrix of small blocks is the quicker, but BDDC does not take one.
    """
    ng = library()
    if solver != BDDC:
        return ng.H1(mesh, dim=dofs_per_node, order=order, dirichlet="clamp")
    space_type = ng.H1 if dofs_per_node == 1 else ng.VectorH1
    return space_type(mesh, wb_withedges=False, order=order, dirichlet="clamp")


def attach_preconditioner(form: Any, solver: str) -> Any:
    """Attach the solver's preconditioner to a form, whose every assembly then sets it up. Some solvers have none."""
    if solver not in PRECONDITIONER_TYPES:
        return None
    return library().Preconditioner(form, PRECONDITIONER_TYPES[solver], inverse="sparsecholesky")


def invert(form: Any, solver: str, preconditioner: Any, tolerance: float) -> Any:
    """Return the inverse of an assembled form, as a factorisation or as CG to a relative tolerance."""
    free_dofs = form.space.FreeDofs()
    if solver == CHOLESKY:
        return form.mat.Inverse(free_dofs, inverse="sparsecholesky")
    approximate_inverse = (
        form.mat.CreateSmoother(free_dofs) if solver == JACOBI else preconditioner.mat
    )
    return library().CGSolver(
        form.mat, approximate_inverse, tol=tolerance, maxiter=MAX_ITERATIONS, printrates=False
    )
