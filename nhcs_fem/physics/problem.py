"""What every problem has: a mesh, parameters, regions and boundaries. An equation subclasses it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from nhcs_fem.arrays import Array, Sparse
from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.errors import InputError, whole_number
from nhcs_fem.formats.read import read_mesh
from nhcs_fem.mesh.locate import interpolation
from nhcs_fem.mesh.refine import refined
from nhcs_fem.mesh.simplices import measures
from nhcs_fem.physics.expressions import Expression, as_number
from nhcs_fem.physics.parameters import Sampler, read_parameters
from nhcs_fem.physics.parts import WHOLE_BOUNDARY, Part, boundary_simplices, named_groups, touching_cells
from nhcs_fem.physics.recovery import Recovery
from nhcs_fem.physics.tables import Key, Values, entries, expressions, keyed

Table = Mapping[str, Any]
Read = Callable[..., Array]  # read(key, axis=0): a part's checked values, which broadcast to (points, batch)


class Problem(ABC):
    """A boundary value problem, or a family of them, described with a case file's tables."""

    physics: ClassVar[str]
    _region_keys: ClassVar[Mapping[str, Key]]
    _boundary_keys: ClassVar[Mapping[str, Key]]
    _material_keys: ClassVar[tuple[str, ...]]
    _field_name: ClassVar[str]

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
    ) -> None:
        self.name = name
        self._at = f"{name}: " if name else ""  # how messages start
        self.mesh = refined(read_mesh(mesh), refine)
        self._check_mesh()
        self._warnings = list(self.mesh.warnings)
        self._parameters = read_parameters(parameters, self.mesh, f"{self._at}[parameters]")
        self._regions, self._region_of = self._read_regions(domain, region)
        tables = entries(boundary, f"{self._at}[boundary]")
        # Where held parts meet, the later one wins: so the whole boundary comes first.
        labels = sorted(tables, key=lambda label: label.lower() != WHOLE_BOUNDARY)
        self._boundaries = [part for label in labels for part in self._read_boundary(label, tables[label])]
        self._probes = self._read_probes(probes)
        self._solver: Any = None  # what `solve` keeps from one call to the next

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}

    @property
    def defaults(self) -> dict[str, float]:
        """The value that each parameter has when a query leaves it out."""
        return {name: parameter.default for name, parameter in self._parameters.items()}

    def sample(self, count: int, seed: int = 0) -> list[dict[str, Any]]:
        """Queries spread evenly over the parameters' ranges."""
        return Sampler(self._parameters, seed).draw(whole_number(count, "The number of samples", 1))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.mesh!r}, parameters {list(self._parameters)})"

    def _values(self, table: Table, keys: Mapping[str, Key], where: str) -> Values:
        return expressions(table, keys, self.mesh.dimension, self._parameters, where)

    def _read_regions(self, domain: Table | None, region: Table | None) -> tuple[list[Part], Array]:
        """Split the cells into parts with one value for each key. Later regions override earlier ones."""
        keys, where = self._region_keys, f"{self._at}[domain]"
        defaults = {key: spec.default for key, spec in keys.items() if spec.default is not None}
        layers = [("domain", self._values(defaults | keyed(domain, keys, where), keys, where))]
        layer_of = np.zeros(len(self.mesh.cells), dtype=np.int64)
        for label, table in entries(region, f"{self._at}[region]").items():
            where = f"{self._at}[region.{label}]"
            cells = np.concatenate([group.cells for group in named_groups(self.mesh, label, True, where)])
            values = self._values(keyed(table, keys, where), keys, where)
            under, position = np.unique(layer_of[cells], return_inverse=True)
            layer_of[cells] = len(layers) + position
            layers += [(label, {**layers[layer][1], **values}) for layer in under]
        used = np.bincount(layer_of) > 0
        parts = []
        for layer in np.flatnonzero(used):
            (label, values), cells = layers[layer], np.flatnonzero(layer_of == layer)
            if missing := [key for key, spec in keys.items() if spec.required and key not in values]:
                raise InputError(f"{self._at}{missing[0]} is missing for {len(cells)} cells. Give it in [domain].")
            parts.append(Part(label, self.mesh.cells[cells] if used.sum() > 1 else self.mesh.cells, cells, values))
        return parts, (np.cumsum(used) - 1)[layer_of]

    def _read_boundary(self, label: str, table: Any) -> list[Part]:
        """One part for each dimension and each region that the table reaches."""
        mesh, where = self.mesh, f"{self._at}[boundary.{label}]"
        table = keyed(table, [*self._boundary_keys, "where"], where)
        test = Expression(table.pop("where"), f"{where} where") if "where" in table else None
        selected = boundary_simplices(mesh, label, test, where)
        values = self._values(table, self._boundary_keys, where)
        namesakes = [g for g in mesh.groups if g.name == label and g.dim < mesh.dimension]
        if namesakes and len(namesakes[-1].simplices) != len(selected[0]) and (test or label.lower() == WHOLE_BOUNDARY):
            self._warnings.append(f"{where} is not the group of that name; to mean the group, use its number.")
        parts = []
        for simplices in selected:
            cells, outer = touching_cells(mesh, simplices)
            if simplices is selected[0]:
                self._check_boundary(values, simplices.shape[1] - 1, outer, where)
            else:  # points or curves that share the name are held too, but take no share of a load
                values = {key: values[key] for key, _ in self._holds(values).values()}
            total = float(measures(mesh.points, simplices).sum())
            for region in np.unique(self._region_of[cells]):
                here = self._region_of[cells] == region
                parts.append(
                    Part(label, simplices[here], cells[here], {**self._regions[region].values, **values}, total)
                )
        return parts

    def _read_probes(self, table: Table | None) -> dict[str, Sparse]:
        probes = {}
        for label, point in entries(table, f"{self._at}[probes]").items():
            where = f"{self._at}[probes] {label}"
            if not isinstance(point, list | tuple | np.ndarray) or len(point) not in (2, 3):
                raise InputError(f"{where} must be a point: [x, y] or [x, y, z].")
            position = np.array([[as_number(value, where) for value in point]])
            probes[label] = sparse.coo_array(interpolation(self.mesh, position, where))
        return probes

    @cached_property
    def _recovery(self) -> Recovery:
        materials = [tuple(part.values[key][0].text for key in self._material_keys) for part in self._regions]
        return Recovery(self.mesh, np.array([materials.index(texts) for texts in materials])[self._region_of])

    def _check_mesh(self) -> None:  # noqa: B027
        """Refuse a mesh on which the equation means nothing."""

    def _settings(self) -> dict[str, str]:
        """What tells this equation from others, beside its tables."""
        return {"physics": self.physics}

    @property
    @abstractmethod
    def _components(self) -> tuple[str, ...]:
        """The names of the unknowns at a vertex."""

    @abstractmethod
    def _check_boundary(self, values: Values, dim: int, outer: bool, where: str) -> None:
        """Refuse keys that clash, or that need another kind of group."""

    @abstractmethod
    def _holds(self, values: Values) -> dict[int, tuple[str, int]]:
        """For each component that a boundary holds, the key and the axis that give its value."""

    @abstractmethod
    def _material(self, read: Read) -> tuple[Array, Array, Array]:
        """The coefficients of the two material modes, and the thickness that they include."""

    @abstractmethod
    def _constants(self, moduli: Array) -> dict[str, Array]:
        """The case file's material keys that give moduli (n, modes) at unit thickness."""

    @abstractmethod
    def _body_load(self, read: Read, part: Part) -> list[Array]:
        """Each component's load for a unit of a region's measure; empty if there is none."""

    @abstractmethod
    def _boundary_load(self, read: Read, part: Part, normals: Array | None) -> list[Array]:
        """Each component's load for a unit of a boundary's measure; empty if there is none."""

    @abstractmethod
    def _floating(self, tied: Array) -> str:
        """Describe a part that floats when the given unknowns are tied down; nothing if none does."""

    @abstractmethod
    def _form(self, complex_: Complex) -> EnergyForm:
        """The stiffness in Hodge form."""

    @abstractmethod
    def _derived(self, name: str, gradient: Array, moduli: Array, zones: Array) -> Array:
        """A derived field at the recovery's nodes, from cell gradients and the zones' (modes) moduli."""

    @abstractmethod
    def _derived_names(self) -> tuple[str, ...]:
        """The fields that `_derived` knows."""
