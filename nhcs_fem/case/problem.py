"""The problems that users build. Each names a law, and holds its `Case`."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NoReturn

from nhcs_fem.case.case import Case, Resolution
from nhcs_fem.case.formulas.parameters import QuerySampler
from nhcs_fem.case.reading import read_case
from nhcs_fem.case.tables import Table, check_choice
from nhcs_fem.formats.read import read_mesh
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.refine import refine_uniformly
from nhcs_fem.physics.conduction import Conduction, HelmholtzLaw
from nhcs_fem.physics.elasticity import PLANES, LinearElastic
from nhcs_fem.physics.hyperelasticity import SOLID_LAW_NAMES, Hyperelastic
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.errors import check_whole_number
from nhcs_fem.utils.setup import SetUp


class Problem:
    """A boundary value problem, or a family of them, described with a case file's tables. It is frozen."""

    physics: ClassVar[str]
    _law: Callable[[Mesh, str, str | None], Law]
    name: str
    mesh: Mesh
    case: Case
    setup: SetUp

    def __init_subclass__(cls, law: type[Law] | None = None) -> None:
        if law is not None:
            cls.physics, cls._law = law.name, law.for_mesh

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
        at = _start(name)
        resolution = Resolution.from_user_input(at, order, curved, accuracy, peak_accuracy)
        plane, unrefined = (
            None if plane is None else check_choice(plane, PLANES, f"{at}plane"),
            read_mesh(mesh),
        )
        mesh = refine_uniformly(unrefined, refine, resolution.curved and resolution.order == 2)
        tables: dict[str, Any] = {
            "parameters": parameters,
            "domain": domain,
            "region": region,
            "boundary": boundary,
        }
        tables |= {"probes": probes, "time": time, "initial": initial, "peak_in": peak_in}
        case = read_case(at, mesh, unrefined, self._law(mesh, at, plane), resolution, tables)
        vars(self).update(name=name, mesh=mesh, case=case, setup=SetUp())

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A problem is frozen, so {name} cannot be set. Build another.")

    @property
    def defaults(self) -> dict[str, Any]:
        """The value that each parameter has when a query leaves it out."""
        return self.case.defaults

    def sample(self, count: int, seed: int = 0) -> list[dict[str, Any]]:
        """Queries spread evenly over the parameters' ranges."""
        return QuerySampler(self.case.parameters, seed).draw(
            check_whole_number(count, "The number of samples", 1)
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.mesh!r}, parameters {list(self.case.parameters)})"


def problem_with_case(problem: Problem, case: Case) -> Problem:
    """A problem like this one, for a refinement of its case."""
    other = copy.copy(problem)
    vars(other).update(mesh=case.mesh, case=case, setup=SetUp())
    return other


def _start(name: str) -> str:
    return f"{name}: " if name else ""


class Poisson(Problem, law=Conduction):
    """−div(k grad u) = f, on a flat mesh, a curved surface or a solid. `plane` may be "axisymmetric"."""


class Helmholtz(Poisson, law=HelmholtzLaw):
    """−div(k grad u) + αu = f. α may be negative."""


class Elasticity(Problem, law=LinearElastic):
    """−div σ(u) = b. On a flat mesh, `plane` is "stress" (the default), "strain" or "axisymmetric".

    `law` is "linear", or for large deflection "stvk" or "neo-hookean".
    """

    def __init__(
        self,
        mesh: Any,
        *,
        plane: str | None = None,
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
        law: str = "linear",
        peak_accuracy: float | None = None,
        peak_in: str | int | None = None,
    ) -> None:
        vars(self)["_law"] = partial(
            _solid, kind=check_choice(law, SOLID_LAW_NAMES, f"{_start(name)}law")
        )
        super().__init__(
            mesh, parameters=parameters, domain=domain, region=region, boundary=boundary, probes=probes,
            refine=refine, name=name, order=order, curved=curved, accuracy=accuracy, time=time, initial=initial,
            plane=plane, peak_accuracy=peak_accuracy, peak_in=peak_in,
        )  # fmt: skip


def _solid(mesh: Mesh, at: str, plane: str | None, kind: str) -> LinearElastic:
    linear = LinearElastic.for_mesh(mesh, at, plane)
    return linear if kind == "linear" else Hyperelastic(linear.frame, linear.plane, kind)
