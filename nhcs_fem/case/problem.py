"""The base class of the problems that users build.

A problem is the public wrapper of a `Case`, the checked description of a mesh with its materials,
supports and loads. A *query* is one set of values for the problem's parameters. The classes for
each physics are in `nhcs_fem.problems`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import QuerySampler
from nhcs_fem.case.reading import CaseInput, read_case
from nhcs_fem.case.tables import Table
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.errors import check_whole_number
from nhcs_fem.utils.setup import SetUp


class Problem:
    """A boundary value problem, or with parameters a family of them. It is frozen.

    A subclass names its law, as in ``class Poisson(Problem, law=Conduction)``. The constructor
    takes the tables and keys of a case file, which the docstring of `Poisson` describes.

    Attributes
    ----------
    physics
        The value of the key `physics` that chooses this class in a case file.
    name
        What error messages call the problem.
    mesh
        The mesh after any uniform refinement.
    case
        The checked description of the problem.
    setup
        A cache of what one solve builds and the next can reuse.
    """

    physics: ClassVar[str]
    _law_class: ClassVar[type[Law]]
    name: str
    mesh: Mesh
    case: Case
    setup: SetUp

    def __init_subclass__(cls, law: type[Law] | None = None) -> None:
        if law is not None:
            cls.physics = law.name
            cls._law_class = law

    def __init__(
        self,
        mesh: Any,
        *,
        parameters: Table | None = None,
        domain: Table | None = None,
        region: Mapping[Any, Table] | None = None,
        boundary: Mapping[Any, Table] | None = None,
        probes: Table | None = None,
        refine: int = 0,
        name: str = "",
        order: int = 1,
        curved: bool = True,
        accuracy: float | None = None,
        time: Table | None = None,
        initial: Any = None,
        plane: str | None = None,
        peak_accuracy: float | None = None,
        peak_in: str | int | None = None,
    ) -> None:
        user_input = CaseInput(
            mesh=mesh,
            name=name,
            parameters=parameters,
            domain=domain,
            region=region,
            boundary=boundary,
            probes=probes,
            time=time,
            initial=initial,
            plane=plane,
            refine=refine,
            order=order,
            curved=curved,
            accuracy=accuracy,
            peak_accuracy=peak_accuracy,
            peak_in=peak_in,
        )
        self._initialise(name, read_case(user_input, self._law_class.for_mesh))

    def _initialise(self, name: str, case: Case) -> None:
        """Set all the attributes, in the way that a frozen dataclass does."""
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "mesh", case.mesh)
        object.__setattr__(self, "case", case)
        object.__setattr__(self, "setup", SetUp())

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A problem is frozen, so {name} cannot be set. Build another.")

    @property
    def defaults(self) -> dict[str, Any]:
        """The value that each parameter has when a query leaves it out, by name."""
        return self.case.defaults

    def sample(self, count: int, seed: int = 0) -> list[dict[str, Any]]:
        """Draw queries that cover the parameters' ranges evenly, from a scrambled Sobol sequence.

        Parameters
        ----------
        count
            The number of queries.
        seed
            The same seed gives the same queries.

        Returns
        -------
        list of dict
            The queries, each with a value for every parameter. A random field's value is the text
            ``"random(SEED)"``, and an image takes each of its files in turn.

        Raises
        ------
        InputError
            If `count` is not a positive whole number, or `seed` is not a non-negative one.
        """
        sampler = QuerySampler(self.case.parameters, seed)
        return sampler.draw(check_whole_number(count, "The number of samples", minimum=1))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.mesh!r}, parameters {list(self.case.parameters)})"


def problem_with_case(problem: Problem, case: Case) -> Problem:
    """Build a problem of the same class and name for another case, such as a refined or moved one.

    The case is checked already, so the constructor, which reads tables, is not called.
    """
    new_problem = object.__new__(type(problem))
    new_problem._initialise(problem.name, case)
    return new_problem
