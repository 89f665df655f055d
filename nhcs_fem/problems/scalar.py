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

    with the conductivity k, the source f, the film coefficient h and the outward normal n. A
    boundary that no table names is insulated. With `time`, the term c ∂u/∂t joins the left side,
    where c is the capacity.

    The arguments are the keys and tables (sections) of a case file, with a dict for each table. A
    value in a table is a number, or a formula in x, y, z and the parameters, such as
    ``"1 + k * x"``. A problem cannot be changed after it is built.

    Parameters
    ----------
    mesh
        A `Mesh`, or anything that `read_mesh` takes.
    parameters
        The names that formulas may use. A *query* is one set of values for them. Each is a number,
        ``{"range": [low, high]}`` with an optional ``"default"``, a random field
        ``{"field": "gaussian", "length": ...}``, or an image ``{"field": "image", "files": ...}``.
    domain
        The values that apply everywhere: ``conductivity`` (1 by default), ``source`` (0 by default)
        and ``capacity``. An anisotropic conductivity is a list, with an ``angle`` or ``axes``.
    region
        A table like `domain` for each of some groups of cells, by the group's name or number. It
        overrides `domain`, and a later region overrides an earlier one.
    boundary
        A table for each boundary, under a label that is a group's name or number, or ``"all"``.
        Under any other label, ``where`` selects facets by a formula, or ``at`` selects the vertex
        nearest to a point.

        The conditions are ``value``, ``flux``, ``transfer`` with ``ambient``, and ``periodic``,
        with ``jump`` for the difference in u between the two faces. ``move`` displaces the boundary
        before the solve, to reshape the body.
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
        If given, the mesh is refined until the estimated relative error of the whole field, in the
        energy norm, is below this.
    time
        Makes the problem transient. It has an ``end``, and optionally a fixed ``step``, the number
        of ``frames`` to save, and the ``initial`` state.
    initial
        The initial state of a transient analysis, or the first guess of a nonlinear one. Give it
        here or in `time`, but not in both.
    plane
        ``"axisymmetric"`` makes a flat mesh the section of a body of revolution, whose radius is x.
    peak_accuracy
        If given, the mesh is refined until the estimated relative error of the peak flux is below
        this.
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
