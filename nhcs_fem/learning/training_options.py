"""The arguments of `train`: checking them, and choosing the recipe that they ask for.

A *recipe* says which type of model is trained, and how. The *corrector* is the CNN inside the
learned operator. `truth` chooses the ground truth, the accurate solution that a model is trained
on.
"""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import Problem
from nhcs_fem.case.tables import check_choice
from nhcs_fem.learning.data.datasets import GroundTruthSpec
from nhcs_fem.learning.models.diagonal import find_feature_beyond_paper
from nhcs_fem.learning.recipes import RECIPES, Recipe, data_recipe
from nhcs_fem.utils.errors import InputError


def choose_recipe(
    problem: Problem,
    name: str,
    *,
    corrector: bool | None,
    any_load: bool,
    truth: GroundTruthSpec | None,
    has_measurements: bool,
) -> Recipe:
    """Return the recipe for `train`'s arguments, or refuse a combination that has none."""
    linear_elements = get_static_solver(problem)
    name = check_choice(name, RECIPES, "recipe")
    if not isinstance(corrector, bool | np.bool_ | None):
        raise InputError(f"corrector must be True, False or None, not {corrector!r:.60}.")
    if not isinstance(any_load, bool | np.bool_):
        raise InputError(f"any_load must be True or False, not {any_load!r:.60}.")

    case = problem.case
    is_default = name == "default"
    is_closed_form = isinstance(truth, str | list | tuple)
    if has_measurements and (truth is not None or not is_default or corrector or any_load):
        raise InputError(
            "Training on data takes neither a truth nor another recipe, nor the corrector, "
            "nor any load."
        )
    if any_load and (not is_default or is_closed_form):
        raise InputError(
            "Training for any load takes neither another recipe nor a closed form as its truth."
        )
    if case.is_incremental and (has_measurements or not is_default or corrector or is_closed_form):
        raise InputError(
            f"{case.message_prefix}a transient or nonlinear case is trained by the default recipe, "
            "on scikit-fem. It takes no data, closed form or corrector."
        )
    if corrector and problem.mesh.is_surface_in_space:
        raise InputError(
            f"{problem.mesh.name} is a curved surface, which has no raster. "
            "Leave the corrector out."
        )
    if not has_measurements:
        wants_corrector = None if corrector is None else bool(corrector)
        return RECIPES[name](linear_elements, wants_corrector, bool(any_load))

    if case.moves:
        raise InputError(
            f"{case.message_prefix}training on data fits the material of one shape. Remove move."
        )
    feature = find_feature_beyond_paper(linear_elements.discretisation)
    if feature:
        raise InputError(
            f"{case.message_prefix}training on data cannot be combined with {feature}. "
            "Take the default recipe."
        )
    return data_recipe()


@dataclass(frozen=True)
class TimeBudget:
    """The time that training may take, measured by `time.perf_counter`."""

    start_time: float
    seconds: float

    @classmethod
    def of_minutes(cls, minutes: float | None, start_time: float) -> "TimeBudget":
        """Check the argument `minutes`. None sets no limit."""
        if minutes is None:
            return cls(start_time, math.inf)
        if isinstance(minutes, bool) or not isinstance(minutes, Real) or not minutes > 0:
            raise InputError(f"minutes must be a positive number, not {minutes!r}.")
        return cls(start_time, 60 * float(minutes))

    def deadline(self, fraction: float) -> float:
        """Return the time at which a fraction of the budget is spent."""
        return self.start_time + fraction * self.seconds
