"""The problem of an elastic solid, whose unknown is the displacement."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from nhcs_fem.case.problem import Problem
from nhcs_fem.case.reading import CaseInput, message_prefix_for, read_case
from nhcs_fem.case.tables import Table, check_choice
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.elasticity import LinearElastic
from nhcs_fem.physics.hyperelasticity import SOLID_LAW_NAMES, Hyperelastic
from nhcs_fem.problems.heat_case import open_heat_case


class Elasticity(Problem, law=LinearElastic):
    """An elastic solid, in three dimensions, in plane stress or strain, or axisymmetric.

    With the linear law, the displacement u satisfies::

        −div σ = b,    σ = C (ε − ε₀),    ε = (grad u + grad uᵀ) / 2,

    with the stress σ, the body force b, the stiffness tensor C and the thermal strain ε₀. On the
    boundary, either u or the traction σ n is prescribed, and a boundary that no table names is
    free. With `time`, the inertia ρ ∂²u/∂t² joins the left side, where ρ is the density.

    The arguments are the keys and tables (sections) of a case file, with a dict for each table. A
    value in a table is a number, or a formula in x, y, z and the parameters. A vector is a list
    with one such value for each dimension. A problem cannot be changed after it is built.

    Parameters
    ----------
    mesh
        A `Mesh`, or anything that `read_mesh` takes: a flat 2D mesh or a 3D one, but not a curved
        surface.
    plane
        What a flat mesh stands for: ``"stress"`` (the default), ``"strain"`` or
        ``"axisymmetric"``, in which x is the radius.
    parameters
        The names that formulas may use, declared as for the class `Poisson`. A *query* is one set
        of values for them.
    domain
        The values that apply everywhere. Young's modulus ``young`` and Poisson's ratio ``poisson``
        are required, and ``body_force``, ``density`` and ``thickness`` are optional.

        An orthotropic material in plane stress has ``young = [E1, E2]``, ``poisson = nu12`` and
        ``shear = G12``; docs/modelling.md gives the lists for other bodies. On a flat mesh,
        ``angle`` is in degrees from x to the material's axis 1. In 3D, ``axes`` lists the
        directions of its axes 1 and 2.

        The thermal strain is ``expansion`` times ``temperature``, the rise above the stress-free
        temperature. That is a formula, or ``{"case": ..., "reference": ...}``, where ``case`` is a
        `Poisson` problem or the path of its case file, and ``reference`` is the stress-free
        temperature.
    region
        A table like `domain` for each of some groups of cells, by the group's name or number. It
        overrides `domain`, and a later region overrides an earlier one.
    boundary
        A table for each boundary, under a label that is a group's name or number, or ``"all"``.
        Under any other label, ``where`` selects facets by a formula, or ``at`` selects the vertex
        nearest to a point.

        The supports are ``displacement``, its components ``ux``, ``uy`` and ``uz``, the roller
        ``un``, and ``periodic``, with ``jump`` for the difference in u between the two faces. The
        loads are ``traction``, ``pressure`` (positive pushes in) and the total ``force``. ``move``
        displaces the boundary before the solve, to reshape the body.
    probes
        The points at which the displacement is reported, by name.
    refine
        The number of uniform refinements of the mesh.
    name
        What error messages call this problem.
    order
        1 for linear elements, or 2 for curved quadratic ones.
    curved
        Whether the mesh approximates a curved body. If false, its flat facets are the boundary.
    accuracy
        If given, the mesh is refined until the estimated relative error of the whole field, in the
        energy norm, is below this.
    time
        Makes the problem transient. It has an ``end``, and optionally a fixed ``step``, the number
        of ``frames`` to save, the ``initial`` displacement and the initial ``velocity``.
    initial
        The initial displacement of a transient analysis, or the first guess of a nonlinear one.
        Give it here or in `time`, but not in both.
    law
        ``"linear"``, or for large deflection ``"stvk"`` (St Venant-Kirchhoff) or
        ``"neo-hookean"``.
    peak_accuracy
        If given, the mesh is refined until the estimated relative error of the peak von Mises
        stress is below this.
    peak_in
        A group, or the label of a `boundary` table. The peak is then looked for only there.

    Attributes
    ----------
    mesh
        The mesh after `refine`.
    physics
        The value of the key ``physics`` that chooses this class in a case file.

    Raises
    ------
    InputError
        If the mesh cannot be read, or a table is wrong or does not fit the mesh.

    Examples
    --------
    A unit square under a tension of 10 stretches by 10 / E, and narrows by ν times as much.

    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> problem = nhcs.Elasticity(
    ...     skfem.MeshTri().refined(2),
    ...     domain={"young": 200, "poisson": 0.3},
    ...     boundary={
    ...         "left": {"where": "x <= 0", "ux": 0},
    ...         "bottom": {"where": "y <= 0", "uy": 0},
    ...         "right": {"where": "x >= 1", "traction": [10, 0]},
    ...     },
    ...     probes={"corner": [1, 1]},
    ... )
    >>> nhcs.solve(problem).probes["corner"].round(6).tolist()
    [0.05, -0.015]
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
        law_name = check_choice(law, SOLID_LAW_NAMES, f"{message_prefix_for(name)}law")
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
        make_law = partial(_make_solid_law, law_name)
        self._initialise(name, read_case(user_input, make_law, open_heat_case))


def _make_solid_law(
    law_name: str, mesh: Mesh, message_prefix: str, plane: str | None
) -> LinearElastic:
    """Build the linear law, or the hyperelastic law of that name, for a mesh.

    `Hyperelastic` is a subclass of `LinearElastic`, whose material constants it shares.
    """
    linear_law = LinearElastic.for_mesh(mesh, message_prefix, plane)
    if law_name == "linear":
        return linear_law
    return Hyperelastic(linear_law.frame, linear_law.plane, law_name)
