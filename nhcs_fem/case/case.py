"""A case: all that the user said, checked against the mesh and frozen."""

from collections.abc import Container, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN, as_number
from nhcs_fem.case.formulas.parameters import Parameter
from nhcs_fem.case.subdomains import AXIS_LABEL, MOVE, Subdomain, adjacent_cells
from nhcs_fem.case.tables import KeyExpressions
from nhcs_fem.case.time_span import TimeSpan
from nhcs_fem.mesh.curved.curved_shape import CurvedShape, get_curved_shape, straight_sided_shape
from nhcs_fem.mesh.locate import build_interpolation
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.node_sets import find_spanned_simplices, with_spanned_nodes
from nhcs_fem.mesh.refine import EdgeSplitting
from nhcs_fem.physics.law import JUMP, PERIODIC, THERMAL_KEYS, Law
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError, check_whole_number
from nhcs_fem.utils.setup import SetUp

FINEST = 1e-6  # accuracy: below this, the solver's own tolerance would show in the estimate
FINEST_PEAK = 1e-4  # peak_accuracy: no curved boundary is known more closely than this


@dataclass(frozen=True)
class Resolution:
    """How closely a case is to be solved."""

    order: int = 1
    curved: bool = True
    accuracy: float | None = None
    peak_accuracy: float | None = None

    @classmethod
    def from_user_input(
        cls, at: str, order: Any, curved: Any, accuracy: Any, peak_accuracy: Any
    ) -> "Resolution":
        if not isinstance(curved, bool | np.bool_):
            raise InputError(f"{at}curved must be true or false, not {curved!r:.60}.")
        return cls(
            check_whole_number(order, f"{at}order", 1, 2),
            bool(curved),
            _checked_share(accuracy, f"{at}accuracy", FINEST),
            _checked_share(peak_accuracy, f"{at}peak_accuracy", FINEST_PEAK),
        )

    @property
    def fingerprint(self) -> dict[str, str]:
        """What differs from the defaults, as a stored sweep records it."""
        return {
            key: str(value).lower()
            for key, value in vars(self).items()
            if value != getattr(Resolution, key)
        }


def _checked_share(given: Any, where: str, least: float) -> float | None:
    if given is None:
        return None
    share = as_number(given, where)
    if not least <= share < 1:
        raise InputError(
            f"{where} is a share from {least:g} to 1, such as 0.01 for 1%; not {share:g}."
        )
    return share


class Probe(NamedTuple):
    """A point, and the row that interpolates values at the vertices there."""

    point: Array
    interpolation: SparseMatrix


class RefinementOrigin(NamedTuple):
    """The case that adaptive refinement started from, on whose mesh fields are given."""

    case: "Case"
    ancestor_cells: Array  # the one that each cell came from


class RefinementStep(NamedTuple):
    """The last refinement, which a moving case remembers."""

    case: "Case"
    splitting: EdgeSplitting


@dataclass(frozen=True, eq=False)
class Case:
    """Data alone: what is worked out from it is kept beside it."""

    message_prefix: str  # how messages start
    mesh: Mesh
    law: Law
    parameters: Mapping[str, Parameter]
    regions: tuple[Subdomain, ...]
    region_index: Array  # (cells,)
    boundaries: tuple[Subdomain, ...]  # where held ones meet, the later wins
    probes: Mapping[str, Probe]
    warnings: tuple[str, ...]
    resolution: Resolution
    origin: RefinementOrigin | None = None
    time: TimeSpan | None = None
    initial_conditions: KeyExpressions = field(
        default_factory=dict
    )  # initial and velocity, where they are given
    has_inertia_relief: bool = (
        False  # whether inertia takes up what a free body's loads leave unbalanced
    )
    unrefined_mesh: Mesh | None = None  # as it was read
    moves: tuple[Subdomain, ...] = ()
    last_refinement: RefinementStep | None = None
    unmoved: "Case | None" = None  # before a query moved it
    peak_subdomains: tuple[
        Subdomain, ...
    ] = ()  # what `peak_in` names; with none, peaks are looked for in the whole body
    setup: SetUp = field(default_factory=SetUp, init=False, repr=False, compare=False)

    @property
    def order(self) -> int:
        return self.resolution.order

    @property
    def accuracy(self) -> float | None:
        return self.resolution.accuracy

    @property
    def peak_accuracy(self) -> float | None:
        return self.resolution.peak_accuracy

    @property
    def is_adaptive(self) -> bool:
        """Whether a solve refines the mesh for its own query."""
        return self.accuracy is not None or self.peak_accuracy is not None

    @property
    def curves(self) -> CurvedShape:
        """The real boundary, or the polygon if the case says that this is the body."""
        return (
            get_curved_shape(self.mesh)
            if self.resolution.curved
            else straight_sided_shape(self.mesh)
        )

    @property
    def named_boundaries(self) -> tuple[Subdomain, ...]:
        """The boundary parts that the tables select, without those that a node set only implies."""
        return tuple(part for part in self.boundaries if not part.is_implied)

    @cached_property
    def singular_vertices(self) -> Array:
        """Where a point, or a solid's line, is loaded or held alone. The true energy there is infinite."""
        mesh, found = self.mesh, [np.empty(0, np.int64)]
        for part in (
            part
            for part in self.boundaries
            if part.dim < mesh.dimension - 1 and part.label != AXIS_LABEL
        ):
            whole = np.concatenate(
                [other.simplices.ravel() for other in self.boundaries if other.label == part.label]
            )
            covered = mesh.facets[0][np.isin(mesh.facets[0], whole).all(axis=1)]
            found.append(
                np.setdiff1d(
                    part.simplices,
                    covered if self.law.dirichlet_components(part.expressions) else [],
                )
            )
        return np.concatenate(found)

    @cached_property
    def singular_cells(self) -> Array:
        """The cells of the first mesh that touch those."""
        if self.origin:
            return np.flatnonzero(
                np.isin(self.origin.ancestor_cells, self.origin.case.singular_cells)
            )
        return (
            np.flatnonzero(np.isin(self.mesh.cells, self.singular_vertices).any(axis=1))
            if len(self.singular_vertices)
            else self.singular_vertices
        )

    def refined(self, splitting: EdgeSplitting) -> "Case":
        """The same case on a finer mesh. One that was moved is refined at `rest`."""
        assert self.unmoved is None
        parts = [
            part.simplices
            for part in (*self.regions, *self.boundaries, *self.moves, *self.peak_subdomains)
        ]
        periodic_faces = [
            part.simplices for part in self.boundaries if part.expressions.keys() & {JUMP, PERIODIC}
        ]
        mesh = splitting.build_fine_mesh(self.resolution.curved, parts, pinned=periodic_faces)
        regions = []
        for part in self.regions:
            cells = splitting.child_cells(part.cells)
            regions.append(
                replace(
                    part,
                    simplices=mesh.cells[cells] if len(self.regions) > 1 else mesh.cells,
                    cells=cells,
                )
            )
        boundaries = [
            self._split(part, splitting, mesh, spanning=False) for part in self.boundaries
        ]
        probes = {
            label: make_probe(mesh, probe.point, f"{self.message_prefix}[probes] {label}")
            for label, probe in self.probes.items()
        }
        first, ancestors = self.origin or (self, np.arange(len(self.mesh.cells)))
        return replace(
            self, mesh=mesh, regions=tuple(regions), region_index=self.region_index[splitting.parent_cells],
            moves=tuple(self._split(part, splitting, mesh, True) for part in self.moves),
            peak_subdomains=tuple(self._split_searched(part, splitting, mesh) for part in self.peak_subdomains),
            last_refinement=RefinementStep(self, splitting) if self.moves else None,
            boundaries=tuple(boundaries), probes=probes, origin=RefinementOrigin(first, ancestors[splitting.parent_cells]),
        )  # fmt: skip

    def _split(
        self, part: Subdomain, splitting: EdgeSplitting, mesh: Mesh, spanning: bool
    ) -> Subdomain:
        """Refine a part. If it is `spanning`, a set of nodes gains the new nodes between its own."""
        simplices = splitting.split_simplices(part.simplices)[0]
        if spanning and part.dim == 0:
            spans = find_spanned_simplices(self.mesh, part.simplices)
            simplices = with_spanned_nodes(
                simplices, [splitting.split_simplices(span)[0] for span in spans]
            )
        return replace(part, simplices=simplices, cells=adjacent_cells(mesh, simplices)[0])

    def _split_searched(self, part: Subdomain, splitting: EdgeSplitting, mesh: Mesh) -> Subdomain:
        if part.dim < mesh.dimension:
            return self._split(part, splitting, mesh, spanning=True)
        cells = splitting.child_cells(part.cells)
        return replace(part, simplices=mesh.cells[cells], cells=cells)

    @cached_property
    def shape_parameters(self) -> set[str]:
        """The parameters on which the shape depends."""
        return {
            name for part in self.moves for f in part.expressions[MOVE] for name in f.names
        } & self.parameters.keys()

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: parameter.default_value for name, parameter in self.parameters.items()}

    @cached_property
    def material_index(self) -> Array:
        """A number for each cell, which is the same where the material is written alike."""
        materials = [
            part.expression_texts((*self.law.material_keys, *THERMAL_KEYS)) for part in self.regions
        ]
        return np.asarray(
            np.array([materials.index(texts) for texts in materials])[self.region_index]
        )

    @cached_property
    def has_thermal_strain(self) -> bool:
        """Whether it has a thermal strain."""
        return any("temperature" in part.expressions for part in self.regions)

    @cached_property
    def image_parameters(self) -> set[str]:
        return {name for name, parameter in self.parameters.items() if parameter.is_image}

    def varies_in_space(
        self, part: Subdomain, keys: Iterable[str], ignoring: Set[str] = frozenset()
    ) -> bool:
        """Whether any of a part's keys differs from point to point, if some parameters do not."""
        formulas = [formula for key in keys for formula in part.expressions.get(key, ())]
        names = {name for formula in formulas for name in formula.names} - ignoring
        return any(
            self.parameters[name].is_field if name in self.parameters else name != TIME
            for name in names
        )

    def parameters_in(self, keys: Container[str]) -> set[str]:
        """The parameters on which some keys depend, in any table."""
        return self._names_in(keys) & self.parameters.keys()

    def depends_on(self, variable: str, keys: Container[str] | None = None) -> bool:
        """Whether any key, or any of some, depends on the time or on the unknown."""
        keys = {*self.law.region_keys, *self.law.boundary_keys} if keys is None else keys
        return variable not in self.parameters and variable in self._names_in(keys)

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether its matrix changes within one query."""
        return (
            self.law.is_hyperelastic
            or self.depends_on(UNKNOWN)
            or self.depends_on(TIME, ["transfer"])
        )

    @property
    def is_incremental(self) -> bool:
        """Whether one linear solve does not answer it."""
        return self.is_nonlinear or self.time is not None

    def require_mass(self, purpose: str) -> None:
        key = self.law.mass_key
        if missing := sum(len(part.cells) for part in self.regions if key not in part.expressions):
            raise InputError(
                f"{self.message_prefix}{key} is missing for {missing} cells, and {purpose} need it. Give it in [domain]."
            )

    def _names_in(self, keys: Container[str]) -> set[str]:
        given = (
            formulas
            for part in self.regions + self.boundaries
            for key, formulas in part.expressions.items()
            if key in keys
        )
        return {name for formulas in given for formula in formulas for name in formula.names}

    @cached_property
    def material_parameters(self) -> set[str]:
        """The parameters on which the matrix depends."""
        return self.parameters_in({*self.law.matrix_keys, "transfer"})

    @cached_property
    def body_parameters(self) -> set[str]:
        """Those on which the body depends, whatever its loads."""
        return self.material_parameters | self.shape_parameters | self.parameters_in(["expansion"])

    def require_varying_parameter(self, wanted: str, otherwise: str = "") -> None:
        """Refuse a case whose queries would all be the same."""
        if not any(parameter.varies for parameter in self.parameters.values()):
            raise InputError(
                f"{self.message_prefix}no parameter has a range or is a field, so there is no {wanted}. Add one to "
                f"[parameters]{otherwise}."
            )


def make_probe(mesh: Mesh, point: Array, where: str) -> Probe:
    """For a point of two or three coordinates, which messages call `where`."""
    row = sparse.coo_array(build_interpolation(mesh, point[None], where))
    return Probe(np.append(point, mesh.points[0, 2])[:3], row)
