"""The problems that have one unknown at each node: `Poisson` and `Helmholtz`."""

from nhcs_fem.case.problem import Problem
from nhcs_fem.physics.conduction import Conduction, HelmholtzLaw


class Poisson(Problem, law=Conduction):
    """A heat conduction or diffusion problem, on a flat mesh, a curved surface or a solid.

    The unknown u satisfies::

        −div(k grad u) = f             in the body,
        u = value                      on a Dirichlet boundary,
        k ∂u/∂n = flux                 on a Neumann boundary,
        k ∂u/∂n = h (ambient − u)      on a Robin boundary, where h is `transfer`,

    with the conductivity k, the source f and the outward normal n. A boundary that no table names
    is insulated. With `time`, the term c ∂u/∂t joins the left side, where c is the capacity.

    The arguments are the tables and keys of a case file. A value in a table is a number, or a
    formula in x, y, z and the parameters, such as ``"1 + k * x"``. A problem cannot be changed
    after it is built.

    Parameters
    ----------
    mesh
        A `Mesh`, or anything that `read_mesh` takes.
    parameters
        The names that formulas may use, and to which each query gives a value. Each is a number,
        ``{"range": [low, high]}`` with an optional ``"default"``, a random field
        ``{"field": "gaussian", "length": ...}``, or an image ``{"field": "image", "files": ...}``.
    domain
        The values that hold everywhere: ``conductivity`` (1 by default), ``source`` (0 by default)
        and ``capacity``. An anisotropic conductivity is a list, with an ``angle`` or ``axes``.
    region
        A table like `domain` for each of some groups of cells, by the group's name or number. It
        overrides `domain`, and a later region overrides an earlier one.
    boundary
        A table for each boundary, with ``value``, ``flux``, ``transfer`` and ``ambient``,
        ``periodic`` and ``jump``, or ``move``. Its label is a group's name or number, or ``"all"``.
        Under any other label, ``where`` selects facets by a formula, or ``at`` the vertex nearest
        to a point.
    probes
        The points at which the solution is reported, by name.
    refine
        The number of uniform refinements of the mesh.
    name
        What error messages call this problem.
    order
        1 for linear elements, or 2 for curved quadratic ones.
    curved
        Whether the mesh approximates a curved body. If false, its flat facets are the boundary.
    accuracy
        If given, the mesh is refined until the estimated relative error of the whole field is
        below this.
    time
        Makes the problem transient. It has an ``end``, and optionally a fixed ``step``, the number
        of ``frames`` to save, and the ``initial`` state.
    initial
        The state from which time or a nonlinear solve starts.
    plane
        ``"axisymmetric"`` makes a flat mesh the section of a body of revolution, whose radius is x.
    peak_accuracy
        If given, the mesh is refined until the estimated relative error of the peak flux is below
        this.
    peak_in
        The group or the `boundary` table in which alone the peak is looked for.

    Attributes
    ----------
    mesh
        The mesh after `refine`.
    physics
        The name of the equation in a case file.

    Raises
    ------
    InputError
        If the mesh cannot be read, or a table is wrong or does not fit the mesh.

    Examples
    --------
    Heat flows into the right side of the unit square, and out of the left, so u = 4 x / k.

    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(2),
    ...     parameters={"k": {"range": [1, 5]}},
    ...     domain={"conductivity": "k"},
    ...     boundary={
    ...         "cold": {"where": "x <= 0", "value": 0},
    ...         "heated": {"where": "x >= 1", "flux": 4},
    ...     },
    ... )
    >>> problem.defaults
    {'k': 3.0}
    >>> print(nhcs.solve(problem, {"k": 2}).values.max().round(6))
    2.0
    """


class Helmholtz(Poisson, law=HelmholtzLaw):
    """A Poisson problem with a term in u itself, for absorption or for time-harmonic waves.

    The unknown u satisfies::

        −div(k grad u) + α u = f

    with the boundary conditions of `Poisson`. A positive α absorbs, as a cooling fin's surface
    does. A negative one gives waves, whose wavenumber is √(−α / k).

    Parameters
    ----------
    mesh
        A `Mesh`, or anything that `read_mesh` takes.
    domain, region
        As for `Poisson`, with the further key ``alpha``, which every cell needs.
    parameters, boundary, probes, refine, name, order, curved, accuracy, time, initial, plane
        As for `Poisson`.
    peak_accuracy, peak_in
        As for `Poisson`.

    Raises
    ------
    InputError
        If the mesh cannot be read, or a table is wrong or does not fit the mesh.

    Examples
    --------
    In an insulated body, the source and the absorption balance at u = f / α.

    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> problem = nhcs.Helmholtz(skfem.MeshTri().refined(2), domain={"alpha": 4, "source": 2})
    >>> print(nhcs.solve(problem).values.mean().round(6))
    0.5
    """
