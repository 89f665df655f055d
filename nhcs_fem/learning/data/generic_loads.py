"""Generic loads: a case with the same mesh, supports and materials, and smooth random loads everywhere else."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.fields import QuadraticField
from nhcs_fem.case.formulas.parameters import Parameter
from nhcs_fem.case.subdomains import AXIS_LABEL, Subdomain
from nhcs_fem.case.tables import KeyExpressions
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.learning.data.inertia_relief import InertiaRelief
from nhcs_fem.mesh.curved.curved_shape import straight_sided_shape
from nhcs_fem.mesh.curved.patches import FEATURE_ANGLE, Ridges
from nhcs_fem.mesh.mesh import label_components
from nhcs_fem.mesh.simplices import find_rows, measure_simplices
from nhcs_fem.physics.law import JUMP, PERIODIC, ROLLER, THERMAL_KEYS
from nhcs_fem.utils.arrays import Array

MOST_FACES = 24  # or regions, that are loaded one at a time; smaller ones are loaded together
CURVED_ODDS = 3  # of loading a curved face, against a flat one: it is where peaks are
MOST_ENDS = 200  # points that stand for the rims of the supports
WAVES = 12  # in one random field
SHORTEST = 1.5  # correlation length, in cells
PREFIX = "generic_load_"


class GenericLoads:
    """Each query loads the body, or one region or face of it, or moves the supports."""

    def __init__(self, case: Case) -> None:
        self._given, law, mesh = case, case.law, case.mesh
        first = case.origin.case if case.origin else case
        self._points, self._nodes = (
            first.mesh.points,
            QuadraticSpace(first.mesh, straight_sided_shape(first.mesh)),
        )
        self._lengths = (
            SHORTEST * np.median(mesh.vertex_volumes) ** (1 / mesh.dimension),
            np.ptp(self._points, axis=0).max(),
        )
        self._parameters = {
            name: p for name, p in case.parameters.items() if name in case.body_parameters
        }
        self._body = law.load_keys
        self._surface = [
            key for key in ("traction", "pressure", "flux") if key in law.boundary_keys
        ]
        holding = [part for part in case.boundaries if law.constraint_keys(part.expressions)]
        self._supports = list(
            dict.fromkeys(part.label for part in holding if part.label != AXIS_LABEL)
        )
        moved = any(
            f.text != "0.0"
            for p in holding
            for key in law.constraint_keys(p.expressions)
            for f in p.expressions[key]
        )
        self._moves = (
            moved or len(self._supports) > 1 or any(JUMP in part.expressions for part in holding)
        )
        self._heats = any("expansion" in part.expressions for part in case.regions)
        faces = self._faces(holding)
        curved = [
            len(case.curves.find_curved_simplices(mesh.facets[0][facets])) > 0 for facets in faces
        ]
        self._odds = np.where(curved, CURVED_ODDS, 1.0)
        self._regions = min(len(case.regions), MOST_FACES)
        self._ends = _ends_of(case, [p for p in holding if p.label != AXIS_LABEL])
        shares = (
            self._name(f"region_{min(number, MOST_FACES - 1)}")
            for number in range(len(case.regions))
        )
        free = Discretisation(case).null_space is not None
        reliefs = [self._name(f"relief_{axis}", True) for axis in range(law.dofs_per_node * free)]
        regions = [
            self._loaded(part, self._body, share, reliefs)
            for part, share in zip(case.regions, shares, strict=True)
        ]
        regions = [
            self._heated(part, given) for part, given in zip(regions, case.regions, strict=True)
        ]
        boundaries = [self._moved(part) for part in holding]
        boundaries += [
            self._bare(part, "transfer")
            for part in case.boundaries
            if "transfer" in part.expressions
        ]
        for number, facets in enumerate(faces):
            cells = mesh.cell_of_facet[facets]
            for region in np.unique(case.region_index[cells]):
                here = case.region_index[cells] == region
                part = Subdomain(
                    f"{PREFIX}{number}",
                    mesh.facets[0][facets[here]],
                    cells[here],
                    case.regions[region].expressions,
                )
                boundaries.append(self._loaded(part, self._surface, self._name(f"face_{number}")))
        self.case = replace(
            case, parameters=self._parameters, regions=tuple(regions), boundaries=tuple(boundaries)
        )
        self.case = replace(self.case, has_inertia_relief=True)
        self._relief = InertiaRelief(self.case, reliefs) if free else None

    def _faces(self, holding: list[Subdomain]) -> list[Array]:
        """The boundary's smooth pieces, and then what the case itself loads, without the facets that are held."""
        case, mesh = self._given, self._given.mesh
        outer = np.flatnonzero(mesh.cells_per_facet == 1)
        if not len(outer):
            return []
        facets, held = (
            mesh.facets[0][outer],
            np.zeros((len(mesh.points), case.law.dofs_per_node), dtype=bool),
        )
        for part in holding:
            closed = part.label == AXIS_LABEL or part.expressions.keys() & {JUMP, PERIODIC}
            held[
                part.simplices.reshape(-1, 1),
                np.array(
                    [
                        *(
                            range(held.shape[1])
                            if closed
                            else case.law.dirichlet_components(part.expressions)
                        )
                    ],
                    int,
                ),
            ] = True
        ridges, loose = (
            Ridges.from_facets(facets, mesh.coordinates),
            ~np.asarray(held[facets].all(axis=(1, 2))),
        )
        face = label_components(ridges.facet_pairs[ridges.angles < FEATURE_ANGLE], len(facets))
        rank = np.argsort(
            np.argsort(
                -np.bincount(face, measure_simplices(mesh.points, facets) * loose), kind="stable"
            )
        )
        face = np.minimum(rank[face], MOST_FACES - 1)
        found = [outer[loose & (face == number)] for number in np.unique(face[loose])]
        for part in case.boundaries:
            if part.dim == mesh.dimension - 1 and part.expressions.keys() & {
                *self._surface,
                "force",
                "ambient",
            }:
                rows = find_rows(facets, np.sort(part.simplices, axis=1))
                found += [outer[rows]] if (rows >= 0).all() and loose[rows].any() else []
        return found

    def _name(self, name: str, field: bool = False) -> str:
        self._parameters[PREFIX + name] = Parameter(
            correlation_length=self._lengths[1] if field else None
        )
        return PREFIX + name

    def _named(self, start: str) -> list[str]:
        return [
            name.removeprefix(PREFIX)
            for name in self._parameters
            if name.startswith(PREFIX + start)
        ]

    def _formulas(self, texts: list[str]) -> tuple[Expression, ...]:
        return tuple(Expression(text, "A generic load", self._parameters) for text in texts)

    def _axes(self, key: str) -> range:
        law = self._given.law
        return range(
            law.dofs_per_node if {**law.region_keys, **law.boundary_keys}[key].is_vector else 1
        )

    def _bare(self, part: Subdomain, *more: str) -> Subdomain:
        kept = {*self._given.law.matrix_keys, *more}
        return replace(
            part,
            expressions={
                key: formulas for key, formulas in part.expressions.items() if key in kept
            },
        )

    def _with(self, part: Subdomain, values: KeyExpressions) -> Subdomain:
        return replace(part, expressions={**self._bare(part).expressions, **values})

    def _loaded(
        self, part: Subdomain, keys: list[str], share: str, more: Sequence[str] = ()
    ) -> Subdomain:
        texts = {
            key: [f"{share} * {self._name(f'{key}_{axis}', True)}" for axis in self._axes(key)]
            for key in keys
        }
        if more:
            texts = {
                key: [f"{a} + {b}" for a, b in zip(own, more, strict=True)]
                for key, own in texts.items()
            }
        return self._with(part, {key: self._formulas(own) for key, own in texts.items()})

    def _heated(self, part: Subdomain, given: Subdomain) -> Subdomain:
        """Each material keeps a formula of its own, and so its gauges."""
        if "expansion" not in given.expressions:
            return part
        rise = f"{self._name('temperature_0', True)} * {self._name(f'heat_{self._given.material_index[part.cells[0]]}')}"
        values = {
            "expansion": given.expressions["expansion"],
            "temperature": self._formulas([rise]),
        }
        return replace(part, expressions={**part.expressions, **values})

    def _moved(self, part: Subdomain) -> Subdomain:
        if part.label == AXIS_LABEL or PERIODIC in part.expressions:
            return self._with(
                part,
                {
                    key: part.expressions[key]
                    for key in self._given.law.constraint_keys(part.expressions)
                },
            )
        share, texts = (
            self._name(f"support_{self._supports.index(part.label)}"),
            dict[str, list[str]](),
        )
        for component, held in self._given.law.dirichlet_components(part.expressions).items():
            texts.setdefault(held.key, []).append(
                f"{share} * {self._name(f'held_{component}', True)}"
            )
        if ROLLER in part.expressions:
            texts[ROLLER] = [f"{share} * {self._name('held_un', True)}"]
        if JUMP in part.expressions:
            texts[JUMP] = [f"{share} * {self._name(f'jump_{axis}')}" for axis in self._axes(JUMP)]
        return self._with(part, {key: self._formulas(own) for key, own in texts.items()})

    def _field(self, random: np.random.Generator, name: str) -> Any:
        """A sum of waves, given at as few points as will do.

        A body load that was linear in each cell would teach the mass to be Whitney's, which smooth loads do not want.
        Kinks in a held value would be singular.
        """
        (shortest, longest), held = self._lengths, name.startswith("held_")
        length = np.exp(
            random.uniform(*np.log([min(longest / 5 if held else shortest, longest), longest]))
        )
        waves = random.standard_normal((3, WAVES)) / length, random.uniform(0, 2 * np.pi, WAVES)
        if held:
            return partial(_level_at_ends, waves, random.standard_normal(), self._ends, length / 2)
        if name.startswith(
            "flux_"
        ):  # one that ran up to a support would have no finite value there
            return _level_at_ends(waves, 0, self._ends, shortest, self._points.T)
        if name.rpartition("_")[0] in (*self._body, *THERMAL_KEYS):
            return QuadraticField(self._nodes.cells, _sum_of(waves, self._nodes.points))
        return _sum_of(waves, self._points)

    def draw(self, random: np.random.Generator) -> dict[str, Any]:
        """The loads of one query."""
        query: dict[str, Any] = {}
        odds = np.array([3, 5 * bool(len(self._odds)), self._moves, 4 * self._heats])
        kind = random.choice(["body", "face", "support", "heat"], p=odds / odds.sum())
        if kind == "support":
            query[f"support_{(number := random.integers(len(self._supports)))}"] = 1
            periodic = any(
                JUMP in p.expressions and p.label == self._supports[number]
                for p in self._given.boundaries
            )
            names = self._named("jump_" if periodic else "held_")
        elif kind == "heat":
            materials, names = self._named("heat_"), self._named("temperature_")
            query |= dict.fromkeys(
                materials if random.random() < 0.7 else [random.choice(materials)], 1
            )
        else:
            keys = self._body if kind == "body" else self._surface
            names = [f"{key}_{axis}" for key in [random.choice(keys)] for axis in self._axes(key)]
            if kind == "face":
                query[f"face_{random.choice(len(self._odds), p=self._odds / self._odds.sum())}"] = 1
            else:
                chosen = (
                    range(self._regions)
                    if random.random() < 0.5
                    else [random.integers(self._regions)]
                )
                query |= {f"region_{number}": 1 for number in chosen}
        # One direction at a time, or a slender part would show nothing but its bending.
        name = random.choice(names)
        query[name] = 1 if name.startswith("jump_") else self._field(random, name)
        query = {PREFIX + name: value for name, value in query.items()}
        return self._relief.balanced(query) if self._relief else query


def _sum_of(waves: tuple[Array, Array], points: Array) -> Array:
    numbers, phases = waves
    return np.asarray(np.cos(points @ numbers + phases).sum(axis=1) * np.sqrt(2 / WAVES))


def _ends_of(case: Case, holding: list[Subdomain]) -> Array:
    """The points where the supports meet a boundary that is not held."""
    mesh, held = case.mesh, np.zeros(len(case.mesh.points), dtype=bool)
    for part in holding:
        held[part.simplices] = True
    facets = mesh.facets[0][mesh.cells_per_facet == 1]
    loose = np.unique(facets[~held[facets].all(axis=1)])
    ends = loose[held[loose]]
    return mesh.points[ends[:: 1 + len(ends) // MOST_ENDS]]


def _level_at_ends(
    waves: tuple[Array, Array], level: float, ends: Array, reach: float, axes: Array
) -> Array:
    """A held value that still sloped at its support's ends would have an infinite flux there."""
    nearness = (reach**4 / (cdist(axes.T, ends, "sqeuclidean") + 1e-12 * reach**2) ** 2).sum(axis=1)
    window = 1 / np.sqrt(1 + nearness)  # smooth, as the distance to the nearest end is not
    return np.asarray(level + window * _sum_of(waves, axes.T))
