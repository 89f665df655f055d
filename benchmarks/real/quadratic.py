"""A problem with quadratic elements, as a reference solution or as a trained model's rival.

A *rival* is an untrained solve that a model's speed is compared with. A *query* is one set of
values for a problem's parameters.
"""

from collections.abc import Callable
from dataclasses import replace

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem, problem_with_case

# A rival's mesh is adapted to each of these estimated errors in turn. They fall by about √2.
ACCURACIES = (
    *(0.04, 0.028, 0.02, 0.014, 0.01, 0.007, 0.005),
    *(0.0035, 0.0025, 0.0018, 0.0012, 0.0008, 0.0005),
)


def with_quadratic_elements(problem: Problem, accuracy: float | None) -> Problem:
    """Return the same problem with quadratic elements.

    With an `accuracy`, each solve refines the mesh until its estimated error is within it. With
    None, the mesh stays as it is.
    """
    case = problem.case.unmoved or problem.case
    resolution = replace(case.resolution, order=2, accuracy=accuracy)
    return problem_with_case(problem, replace(case, resolution=resolution))


def on_adapted_mesh(problem: Problem, accuracy: float, query: Query | None = None) -> Problem:
    """Return the problem with quadratic elements, on a mesh that is adapted once, to one query."""
    solution = nhcs.solve(with_quadratic_elements(problem, accuracy), query)
    return with_quadratic_elements(solution.problem, accuracy=None)


def refine_to_match(
    problem: Problem,
    measure_error: Callable[[Problem], float],
    *,
    initial_error: float,
    target_error: float,
    reference_accuracy: float,
    initial_rival: Problem,
) -> tuple[Problem, float]:
    """Find the coarsest mesh on which quadratic elements are as accurate as a trained model.

    Parameters
    ----------
    problem
        The problem on the model's mesh.
    measure_error
        Returns the error of a rival, which is the problem with quadratic elements on some mesh.
    initial_rival, initial_error
        The rival on the model's own mesh, and its error.
    target_error
        The model's error.
    reference_accuracy
        The accuracy of the reference solutions. The search stops short of it, even if no rival has
        reached the target.

    Returns
    -------
    tuple
        The last rival that was tried, and its error.
    """
    rival = initial_rival
    rival_error = initial_error
    for accuracy in ACCURACIES:
        if accuracy > reference_accuracy and rival_error > target_error:
            rival = on_adapted_mesh(problem, accuracy)
            rival_error = measure_error(rival)
    return rival, rival_error
