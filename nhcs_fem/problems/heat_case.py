"""Opening and solving the heat case from which an elasticity problem takes its temperature.

A *heat case* is a scalar problem on the same mesh. `nhcs_fem.case` cannot import the solvers, so it
knows one only by the protocol `nhcs_fem.case.heat.HeatCase`, which this module implements.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from nhcs_fem.case.case import Case
from nhcs_fem.case.file import CaseFile, UnknownPhysicsError
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.heat import HeatSolution
from nhcs_fem.case.problem import Problem
from nhcs_fem.problems.scalar import Helmholtz, Poisson
from nhcs_fem.utils.errors import InputError

_HEAT_PHYSICS = {Poisson.physics: Poisson, Helmholtz.physics: Helmholtz}


@dataclass(frozen=True, eq=False)
class HeatProblem:
    """An adapter that wraps a scalar `Problem`, to give it the protocol `HeatCase`."""

    problem: Problem

    @property
    def name(self) -> str:
        """What messages call the heat case."""
        return self.problem.name or "the heat case"

    @property
    def case(self) -> Case:
        """The checked description of the wrapped problem."""
        return self.problem.case

    def solve(self, query: Query) -> HeatSolution:
        """Solve for the temperature, at the heat case's own element order and accuracy.

        The query gives each parameter a value. Constructing the `Temperature` runs the solve.
        """
        # The solvers are slow to import, and building a problem does not need them.
        from nhcs_fem.analysis import heating

        return heating.Temperature(self.problem, query)


def open_heat_case(source: object, error_context: str) -> HeatProblem:
    """Open what `temperature = { case = ... }` names: a scalar problem, or its case file's path."""
    if isinstance(source, str | os.PathLike):
        return HeatProblem(_load_heat_problem(Path(source), error_context))
    if not isinstance(source, Poisson):  # `Helmholtz` is a subclass of it.
        raise InputError(
            f"{error_context} must name a heat case, as in "
            '{ case = "heat.toml", reference = 20 }.'
        )
    return HeatProblem(source)


def _load_heat_problem(path: Path, error_context: str) -> Problem:
    try:
        return CaseFile.read(path, _HEAT_PHYSICS).problem()
    except UnknownPhysicsError as error:
        raise InputError(
            f"{error_context}: {path.name} describes no heat case. "
            "Its physics must be poisson or helmholtz."
        ) from error
    except InputError as error:
        raise InputError(f"{error_context}: {error}") from error
