"""The `Case`: all that the user said about a problem, checked against the mesh and frozen.

A case holds a mesh, a law, and the subdomains on which the user's formulas apply. With parameters
it describes a family of problems, and a *query* picks one of them by giving each parameter a value.
A *table* is one section of a case file, such as [boundary.left], and its *keys* are its entries.
"""

from collections.abc import Container, Iterable, Mapping, Set
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN, as_number
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.case.refinement import SubdomainRefiner
from nhcs_fem.case.subdomains import AXIS_LABEL, MOVE, Subdomain, with_three_coordinates
from nhcs_fem.case.tables import KeyExpressions
from nhcs_fem.case.time_span import TimeSpan
from nhcs_fem.mesh.curved.curved_shape import CurvedShape, get_curved_shape, straight_sided_shape
from nhcs_fem.mesh.locate import build_interpolation
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.refine import EdgeSplitting
from nhcs_fem.physics.keys import JUMP, PERIODIC, THERMAL_KEYS
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import InputError, check_whole_number
from nhcs_fem.utils.setup import SetUp

# Below this, the linear solver's own tolerance would show in the error estimate.
MIN_ACCURACY = 1e-6
# No curved boundary is known more closely than this.
MIN_PEAK_ACCURACY = 1e-4


@dataclass(frozen=True)
class Resolution:
    """How closely a case is to be solved. The fields' names are stored in sweeps.

    Attributes
    ----------
    order
        The polynomial order of the elements, 1 or 2.
    curved
        Whether the mesh approximates a curved body. If false, its flat facets are the boundary.
    accuracy
        The relative error of the whole field at which adaptive refinement stops, or None.
    peak_accuracy
        The relative error of the peak stress or flux at which adaptive refinement stops, or None.
    """

    order: int = 1
    curved: bool = True
    accuracy: float | None = None
    peak_accuracy: float | None = None

    @classmethod
    def from_user_input(
        cls,
        message_prefix: str,
        order: object,
        curved: object,
        accuracy: object,
        peak_accuracy: object,
    ) -> "Resolution":
        """Check the four keys as the user gave them."""
        if not isinstance(curved, bool | np.bool_):
            raise InputError(f"{message_prefix}curved must be true or false, not {curved!r:.60}.")
        return cls(
            order=check_whole_number(order, f"{message_prefix}order", minimum=1, maximum=2),
            curved=bool(curved),
            accuracy=_check_accuracy(accuracy, f"{message_prefix}accuracy", MIN_ACCURACY),
            peak_accuracy=_check_accuracy(
                peak_accuracy, f"{message_prefix}peak_accuracy", MIN_PEAK_ACCURACY
            ),
        )

    @property
    def fingerprint(self) -> dict[str, str]:
        """The settings that differ from their defaults, as a sweep stores them."""
        settings = {}
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value != setting.default:
                settings[setting.name] = str(value).lower()
        return settings


def _check_accuracy(value: object, error_context: str, minimum: float) -> float | None:
    if value is None:
        return None
    accuracy = as_number(value, error_context)
    if not minimum <= accuracy < 1:
        raise InputError(
            f"{error_context} is a fraction from {minimum:g} to 1, such as 0.01 for 1%; "
            f"not {accuracy:g}."
        )
    return accuracy


class Probe(NamedTuple):
    """A point at which the solution is reported."""

    point: FloatArray  # (3,)
    interpolation: SparseMatrix  # (1, vertices) the barycentric weights of the point in its cell


def make_probe(mesh: Mesh, point: FloatArray, error_context: str) -> Probe:
    """Locate a point of two or three coordinates, and refuse one that is outside the mesh."""
    interpolation = sparse.coo_array(build_interpolation(mesh, point[None], error_context))
    return Probe(with_three_coordinates(mesh, point), interpolation)


class RefinementOrigin(NamedTuple):
    """The case from which a series of refinements started. Queries give fields on its mesh."""

    case: "Case"
    ancestor_cells: IndexArray  # (fine cells,) the cell of that mesh in which each fine one lies


class RefinementStep(NamedTuple):
    """The last refinement, through which a move of the coarser mesh is carried to the finer."""

    case: "Case"  # the coarser one
    splitting: EdgeSplitting


@dataclass(frozen=True, eq=False)
class Case:
    """A problem's checked description. It is data alone, and holds no matrix and no solver.

    Attributes
    ----------
    message_prefix
        How the problem's messages start, such as "plate.toml: ".
    mesh
        The mesh to solve on, after any refinement or move.
    law
        The physics.
    parameters
        The parameters, by name.
    regions
        A partition of the cells, with the material and the body load of each part.
    region_index : (cells,)
        The position of each cell's region in `regions`.
    boundaries
        The supports and boundary loads. Where Dirichlet conditions meet, the later one applies.
    probes
        The points at which the solution is reported, by name.
    warnings
        What the user should know about the mesh and the tables.
    resolution
        The order of the elements, and the targets of adaptive refinement.
    origin
        The case from which a series of refinements started, if `refined` made this one.
    time
        The time span of a transient case.
    initial_conditions
        The keys `initial` and `velocity`, where they are given.
    has_inertia_relief
        Whether inertia takes up what the loads on a free body leave unbalanced.
    unrefined_mesh
        The mesh as it was read.
    moves
        The boundaries that have the key `move`, by which the shape depends on the query.
    last_refinement
        The refinement that made this case, if it has moves.
    unmoved
        The case before a query moved its mesh, if one did.
    peak_subdomains
        What `peak_in` names. If there are none, peaks are looked for in the whole body.
    setup
        A cache of what the higher layers build from this case.
    """

    message_prefix: str
    mesh: Mesh
    law: Law
    parameters: Mapping[str, Parameter]
    regions: tuple[Subdomain, ...]
    region_index: IndexArray
    boundaries: tuple[Subdomain, ...]
    probes: Mapping[str, Probe]
    warnings: tuple[str, ...]
    resolution: Resolution
    origin: RefinementOrigin | None = None
    time: TimeSpan | None = None
    initial_conditions: KeyExpressions = field(default_factory=dict)
    has_inertia_relief: bool = False
    unrefined_mesh: Mesh | None = None
    moves: tuple[Subdomain, ...] = ()
    last_refinement: RefinementStep | None = None
    unmoved: "Case | None" = None
    peak_subdomains: tuple[Subdomain, ...] = ()
    setup: SetUp = field(default_factory=SetUp, init=False, repr=False, compare=False)

    # The kind of analysis

    @property
    def order(self) -> int:
        """The polynomial order of the elements."""
        return self.resolution.order

    @property
    def accuracy(self) -> float | None:
        """The target of adaptive refinement for the whole field."""
        return self.resolution.accuracy

    @property
    def peak_accuracy(self) -> float | None:
        """The target of adaptive refinement for the peak."""
        return self.resolution.peak_accuracy

    @property
    def is_adaptive(self) -> bool:
        """Whether a solve refines the mesh for its own query."""
        return self.accuracy is not None or self.peak_accuracy is not None

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether the tangent matrix changes during a solve.

        It also does so if the film coefficient, the key `transfer`, depends on the time.
        """
        return (
            self.law.is_hyperelastic
            or self.depends_on(UNKNOWN)
            or self.depends_on(TIME, keys=["transfer"])
        )

    @property
    def is_incremental(self) -> bool:
        """Whether the analysis is transient or nonlinear, and so takes steps in time or in load."""
        return self.is_nonlinear or self.time is not None

    @cached_property
    def has_thermal_strain(self) -> bool:
        """Whether any region has a `temperature`."""
        return any("temperature" in region.expressions for region in self.regions)

    # The body

    @property
    def curves(self) -> CurvedShape:
        """The body's curved shape, or the mesh's straight-sided one if `curved` is false."""
        if self.resolution.curved:
            return get_curved_shape(self.mesh)
        return straight_sided_shape(self.mesh)

    @property
    def named_boundaries(self) -> tuple[Subdomain, ...]:
        """The boundaries that the tables select, without those that a node set only implies."""
        return tuple(boundary for boundary in self.boundaries if not boundary.is_implied)

    @cached_property
    def material_index(self) -> IndexArray:
        """A number for each cell, which is the same wherever the material is written alike."""
        keys = (*self.law.material_keys, *THERMAL_KEYS)
        materials = [region.expression_texts(keys) for region in self.regions]
        first_region_alike = np.array([materials.index(material) for material in materials])
        return np.asarray(first_region_alike[self.region_index])

    @cached_property
    def singular_vertices(self) -> IndexArray:
        """The vertices of a point, or of a line in a solid, that is loaded or fixed by itself.

        The energy of the exact solution is infinite there.
        """
        vertices: list[IndexArray] = [np.empty(0, np.int64)]
        for boundary in self.boundaries:
            if boundary.dim >= self.mesh.dimension - 1 or boundary.label == AXIS_LABEL:
                continue
            if self.law.dirichlet_components(boundary.expressions):
                # A fixed point is regular if its table fixes a whole facet beside it.
                fixed_facets = self._facets_covered_by(boundary.label)
                vertices.append(np.setdiff1d(boundary.simplices, fixed_facets))
            else:
                vertices.append(np.unique(boundary.simplices))
        return np.concatenate(vertices)

    def _facets_covered_by(self, label: str) -> IndexArray:
        """List the facets all of whose vertices one [boundary] table selects."""
        subdomains = [boundary for boundary in self.boundaries if boundary.label == label]
        vertices = np.concatenate([subdomain.simplices.ravel() for subdomain in subdomains])
        facets: IndexArray = self.mesh.facets.vertices
        return facets[np.isin(facets, vertices).all(axis=1)]

    @cached_property
    def singular_cells(self) -> IndexArray:
        """The cells that touch a singular vertex, or that descend from one that did at `origin`."""
        if self.origin:
            ancestors = self.origin.ancestor_cells
            return np.flatnonzero(np.isin(ancestors, self.origin.case.singular_cells))
        if len(self.singular_vertices) == 0:
            return np.empty(0, np.int64)
        return np.flatnonzero(np.isin(self.mesh.cells, self.singular_vertices).any(axis=1))

    # What depends on what

    @property
    def defaults(self) -> dict[str, Any]:
        """The value that each parameter has when a query leaves it out."""
        return {name: parameter.default_value for name, parameter in self.parameters.items()}

    @cached_property
    def image_parameters(self) -> set[str]:
        """The parameters that are images."""
        return {name for name, parameter in self.parameters.items() if parameter.is_image}

    @cached_property
    def shape_parameters(self) -> set[str]:
        """The parameters on which the shape depends."""
        return _names_used(self.moves, [MOVE]) & self.parameters.keys()

    @cached_property
    def material_parameters(self) -> set[str]:
        """The parameters that the stiffness matrix depends on, by the material or by convection."""
        return self.parameters_in({*self.law.matrix_keys, "transfer"})

    @cached_property
    def body_parameters(self) -> set[str]:
        """The parameters on which the body depends, whatever its loads."""
        return self.material_parameters | self.shape_parameters | self.parameters_in(["expansion"])

    def parameters_in(self, keys: Container[str]) -> set[str]:
        """Give the parameters that some keys use, in any region or on any boundary."""
        return _names_used(self.regions + self.boundaries, keys) & self.parameters.keys()

    def depends_on(self, variable: str, keys: Container[str] | None = None) -> bool:
        """Tell whether any of some keys, by default all, uses the time t or the unknown u."""
        if variable in self.parameters:  # A parameter of that name hides the variable.
            return False
        if keys is None:
            keys = {*self.law.region_keys, *self.law.boundary_keys}
        return variable in _names_used(self.regions + self.boundaries, keys)

    def varies_in_space(
        self, subdomain: Subdomain, keys: Iterable[str], ignoring: Set[str] = frozenset()
    ) -> bool:
        """Tell whether any of a subdomain's keys differs from point to point.

        The names in `ignoring` count as uniform.
        """
        names = _names_used([subdomain], set(keys)) - ignoring
        return any(self._is_spatial(name) for name in names)

    def _is_spatial(self, name: str) -> bool:
        """Tell whether a name in a formula is a field, a coordinate or the unknown."""
        if name in self.parameters:
            return self.parameters[name].is_field
        return name != TIME

    def require_mass(self, purpose: str) -> None:
        """Refuse a case that lacks its density or capacity.

        `purpose` is a plural noun for what needs it, such as "modes", which goes into the message.
        """
        key = self.law.mass_key
        missing_count = sum(
            len(region.cells) for region in self.regions if key not in region.expressions
        )
        if missing_count:
            raise InputError(
                f"{self.message_prefix}{key} is missing for {missing_count} cells, and {purpose} "
                "need it. Give it in [domain]."
            )

    def require_varying_parameter(self, wanted: str, otherwise: str = "") -> None:
        """Refuse a case whose queries would all be the same.

        The message says that there is no `wanted`, and ends with the further advice `otherwise`.
        """
        if not any(parameter.varies for parameter in self.parameters.values()):
            raise InputError(
                f"{self.message_prefix}no parameter has a range or is a field, so there is no "
                f"{wanted}. Add one to [parameters]{otherwise}."
            )

    # Refinement

    def refined(self, splitting: EdgeSplitting) -> "Case":
        """Build the same case on a finer mesh. If the mesh was moved, call this on `unmoved`."""
        assert self.unmoved is None
        fine_mesh = self._build_fine_mesh(splitting)
        refiner = SubdomainRefiner(self.mesh, fine_mesh, splitting)
        probes = {
            label: make_probe(fine_mesh, probe.point, f"{self.message_prefix}[probes] {label}")
            for label, probe in self.probes.items()
        }
        origin = self.origin or RefinementOrigin(self, np.arange(len(self.mesh.cells)))
        return replace(
            self,
            mesh=fine_mesh,
            regions=refiner.split_regions(self.regions),
            region_index=self.region_index[splitting.parent_cells],
            boundaries=tuple(refiner.split_simplices(boundary) for boundary in self.boundaries),
            moves=tuple(refiner.split_and_fill(move) for move in self.moves),
            peak_subdomains=tuple(map(refiner.split_peak_subdomain, self.peak_subdomains)),
            probes=probes,
            origin=RefinementOrigin(origin.case, origin.ancestor_cells[splitting.parent_cells]),
            last_refinement=RefinementStep(self, splitting) if self.moves else None,
        )

    def _build_fine_mesh(self, splitting: EdgeSplitting) -> Mesh:
        """Refine the mesh. It keeps the subdomains' outlines, and its periodic faces stay put."""
        subdomains = (*self.regions, *self.boundaries, *self.moves, *self.peak_subdomains)
        periodic_faces = [
            boundary.simplices
            for boundary in self.boundaries
            if JUMP in boundary.expressions or PERIODIC in boundary.expressions
        ]
        return splitting.build_fine_mesh(
            self.resolution.curved,
            outlined=[subdomain.simplices for subdomain in subdomains],
            pinned=periodic_faces,
        )


def _names_used(subdomains: Iterable[Subdomain], keys: Container[str]) -> set[str]:
    """Collect the coordinates, parameters and variables in some keys of some subdomains."""
    names: set[str] = set()
    for subdomain in subdomains:
        for key, expressions in subdomain.expressions.items():
            if key in keys:
                names.update(*(expression.names for expression in expressions))
    return names
