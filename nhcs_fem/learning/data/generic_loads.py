"""Generic loads: the random loads on which a model is trained to serve any load.

The user's case is rewritten. Its mesh, supports and materials stay, and every load and Dirichlet
value becomes a product

    switch * field.

The *switch* is a number that belongs to one region, face, support or material. The *field* is a
function of position that belongs to one component of one kind of load. Both are parameters of the
new case, and are zero unless a query sets them. A query turns on some switches and draws one field.

===============  ====================================  =====================================
kind of load     switches                              fields
===============  ====================================  =====================================
body             ``region_N``                          a load key and a component
face             ``face_N``                            a load key and a component
support          ``support_N``                         ``held_N``, ``held_un``, ``jump_N``
heat             ``heat_N``, for material N            ``temperature_0``
===============  ====================================  =====================================

The name of each of these parameters begins with `PREFIX`. A periodic jump is a number, not a field.

A *case* is the checked description of a problem: its mesh, materials, supports and loads. A *query*
is one set of values for the problem's parameters. The `held_` fields are the Dirichlet values of a
support.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.fields import QuadraticField
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.subdomains import AXIS_LABEL, Subdomain
from nhcs_fem.case.tables import KeyExpressions
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.learning.data.inertia_relief import InertiaRelief
from nhcs_fem.learning.data.load_faces import find_load_faces, find_support_ends
from nhcs_fem.learning.data.random_fields import RandomWaves, evaluate_tapered
from nhcs_fem.mesh.curved.curved_shape import straight_sided_shape
from nhcs_fem.physics.keys import JUMP, PERIODIC, ROLLER, THERMAL_KEYS
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import FloatArray, IndexArray

PREFIX = "generic_load_"

# At most this many regions are loaded one at a time. The last takes in all those after it.
MAX_REGIONS = 24

# The relative odds of each kind of load, where the case allows that kind. These and the
# probabilities below are heuristics: raising one spends more of the training on that kind.
BODY_ODDS = 3
FACE_ODDS = 5
SUPPORT_ODDS = 1
HEAT_ODDS = 4
# A curved face is loaded this many times as often as a flat one, since that is where peaks are.
CURVED_FACE_ODDS = 3
# The probabilities that a body load acts on all regions, and that heat acts on all materials.
ALL_REGIONS_PROBABILITY = 0.5
ALL_MATERIALS_PROBABILITY = 0.7

# The shortest correlation length of a load, in cell sizes. The longest is the size of the body.
MIN_CORRELATION_CELLS = 1.5
# The shortest correlation length of a Dirichlet value is the body's size divided by this.
MAX_DIRICHLET_WAVES = 5

FieldValue = FloatArray | QuadraticField | Callable[[FloatArray], FloatArray]


class _LoadPlacement(NamedTuple):
    """The switches that a query turns on, and the fields among which it picks one."""

    switches: list[str]
    fields: list[str]


class GenericLoads:
    """A family of queries, each of which puts one random load on the body.

    A query loads the whole body, one region or one face, or it moves a support, or it heats the
    body.

    Attributes
    ----------
    case
        The rewritten case, whose parameters the queries set.
    """

    def __init__(self, case: Case) -> None:
        law = case.law
        mesh = case.mesh
        self._original_case = case

        # Field parameters are given on the mesh as it was before any refinement.
        field_mesh = case.origin.case.mesh if case.origin else mesh
        self._field_vertices = field_mesh.points
        self._field_space = QuadraticSpace(field_mesh, straight_sided_shape(field_mesh))
        cell_size = np.median(mesh.vertex_volumes) ** (1 / mesh.dimension)
        self._shortest_length = MIN_CORRELATION_CELLS * cell_size
        self._body_size = np.ptp(field_mesh.points, axis=0).max()

        constrained = [side for side in case.boundaries if law.constraint_keys(side.expressions)]
        supports = [side for side in constrained if side.label != AXIS_LABEL]
        self._support_labels = list(dict.fromkeys(support.label for support in supports))
        self._support_ends = find_support_ends(mesh, supports)
        faces = find_load_faces(case, constrained, _surface_load_keys(law))
        self._face_odds = np.array([_odds_of_face(case, facets) for facets in faces], dtype=float)

        self._kind_odds = {"body": BODY_ODDS, "face": 0, "support": 0, "heat": 0}
        if faces:
            self._kind_odds["face"] = FACE_ODDS
        if len(self._support_labels) > 1 or _prescribes_motion(law, constrained):
            self._kind_odds["support"] = SUPPORT_ODDS
        if any("expansion" in region.expressions for region in case.regions):
            self._kind_odds["heat"] = HEAT_ODDS

        rewriter = _CaseRewriter(case, self._support_labels, self._body_size)
        self.case = rewriter.rewrite(constrained, faces)
        self._inertia_relief = None
        if rewriter.relief_fields:
            self._inertia_relief = InertiaRelief(self.case, rewriter.relief_fields)

    def draw(self, random: np.random.Generator) -> Query:
        """Draw the loads of one query."""
        placement = self._draw_placement(random)
        query: dict[str, float | FieldValue] = {PREFIX + name: 1 for name in placement.switches}
        # One direction is loaded at a time, or a slender part would show nothing but its bending.
        name = random.choice(placement.fields)
        if name.startswith("jump_"):
            query[PREFIX + name] = 1
        else:
            query[PREFIX + name] = self._draw_field(random, name)
        if self._inertia_relief:
            return self._inertia_relief.balance(query)
        return query

    def _draw_placement(self, random: np.random.Generator) -> _LoadPlacement:
        odds = np.array(list(self._kind_odds.values()))
        kind = random.choice(list(self._kind_odds), p=odds / odds.sum())
        if kind == "support":
            return self._draw_support_motion(random)
        if kind == "heat":
            return self._draw_heating(random)
        if kind == "face":
            return self._draw_face_load(random)
        return self._draw_body_load(random)

    def _draw_support_motion(self, random: np.random.Generator) -> _LoadPlacement:
        number = random.integers(len(self._support_labels))
        is_periodic = any(
            JUMP in boundary.expressions and boundary.label == self._support_labels[number]
            for boundary in self._original_case.boundaries
        )
        fields = self._names_starting_with("jump_" if is_periodic else "held_")
        return _LoadPlacement([f"support_{number}"], fields)

    def _draw_heating(self, random: np.random.Generator) -> _LoadPlacement:
        switches = self._names_starting_with("heat_")
        if random.random() >= ALL_MATERIALS_PROBABILITY:
            switches = [random.choice(switches)]
        return _LoadPlacement(switches, self._names_starting_with("temperature_"))

    def _draw_face_load(self, random: np.random.Generator) -> _LoadPlacement:
        law = self._original_case.law
        fields = _component_names(law, random.choice(_surface_load_keys(law)))
        number = random.choice(len(self._face_odds), p=self._face_odds / self._face_odds.sum())
        return _LoadPlacement([f"face_{number}"], fields)

    def _draw_body_load(self, random: np.random.Generator) -> _LoadPlacement:
        law = self._original_case.law
        fields = _component_names(law, random.choice(law.load_keys))
        region_count = min(len(self._original_case.regions), MAX_REGIONS)
        if random.random() < ALL_REGIONS_PROBABILITY:
            switches = [f"region_{number}" for number in range(region_count)]
        else:
            switches = [f"region_{random.integers(region_count)}"]
        return _LoadPlacement(switches, fields)

    def _names_starting_with(self, start: str) -> list[str]:
        """Return the generic parameters whose names begin like this, without their prefix."""
        return [
            name.removeprefix(PREFIX)
            for name in self.case.parameters
            if name.startswith(PREFIX + start)
        ]

    def _draw_field(self, random: np.random.Generator, name: str) -> FieldValue:
        """Draw a random field for the parameter `name`, as a function or as values at nodes."""
        is_dirichlet = name.startswith("held_")
        longest = self._body_size
        shortest = longest / MAX_DIRICHLET_WAVES if is_dirichlet else self._shortest_length
        log_shortest, log_longest = np.log([min(shortest, longest), longest])
        correlation_length = np.exp(random.uniform(log_shortest, log_longest))
        waves = RandomWaves.draw(random, correlation_length)

        if is_dirichlet:
            # This one stays a function. Interpolation would leave kinks, which are singular.
            offset = random.standard_normal()
            taper_length = correlation_length / 2
            return partial(evaluate_tapered, waves, offset, self._support_ends, taper_length)
        if name.startswith("flux_"):
            # A flux that ran up to a support would have no finite value there.
            return evaluate_tapered(
                waves,
                offset=0,
                support_ends=self._support_ends,
                taper_length=float(shortest),
                coordinates=self._field_vertices.T,
            )
        key = name.rpartition("_")[0]
        if key in (*self._original_case.law.load_keys, *THERMAL_KEYS):
            # A body load that was linear in each cell would teach the model the consistent mass
            # matrix of linear elements, which is not the best one for smooth loads.
            space = self._field_space
            return QuadraticField(space.cells, waves.evaluate(space.points))
        return waves.evaluate(self._field_vertices)


def _surface_load_keys(law: Law) -> list[str]:
    return [key for key in ("traction", "pressure", "flux") if key in law.boundary_keys]


def _component_names(law: Law, key: str) -> list[str]:
    """Return a name for each component of a key's value, such as traction_0 and traction_1."""
    key_specs = {**law.region_keys, **law.boundary_keys}
    component_count = law.dofs_per_node if key_specs[key].is_vector else 1
    return [f"{key}_{component}" for component in range(component_count)]


def _odds_of_face(case: Case, facets: IndexArray) -> float:
    curved_facets = case.curves.find_curved_simplices(case.mesh.facets.vertices[facets])
    return CURVED_FACE_ODDS if len(curved_facets) > 0 else 1.0


def _prescribes_motion(law: Law, constrained: Sequence[Subdomain]) -> bool:
    """Return whether any constraint has a periodic jump, or a value other than zero."""
    for boundary in constrained:
        if JUMP in boundary.expressions:
            return True
        for key in law.constraint_keys(boundary.expressions):
            if any(formula.text != "0.0" for formula in boundary.expressions[key]):
                return True
    return False


class _CaseRewriter:
    """Replaces a case's loads by products of switches and fields, and collects those parameters.

    The order in which the parameters are added decides which of them a random draw picks.

    Attributes
    ----------
    relief_fields
        The fields that are added to the body force for inertia relief. The list is empty unless
        the body is free to move.
    """

    def __init__(self, case: Case, support_labels: list[str], body_size: float) -> None:
        self._case = case
        self._law = case.law
        self._support_labels = support_labels
        self._body_size = body_size
        self._parameters = {
            name: parameter
            for name, parameter in case.parameters.items()
            if name in case.body_parameters
        }
        self.relief_fields: list[str] = []
        if Discretisation(case).null_space is not None:
            for component in range(case.law.dofs_per_node):
                self.relief_fields.append(self._add_field(f"relief_{component}"))

    def rewrite(self, constrained: Sequence[Subdomain], faces: Sequence[IndexArray]) -> Case:
        """Return the case with generic loads on all regions and `faces`, and movable supports."""
        case = self._case
        regions = []
        for number, region in enumerate(case.regions):
            switch = self._add_number(f"region_{min(number, MAX_REGIONS - 1)}")
            regions.append(self._with_load(region, self._law.load_keys, switch, self.relief_fields))
        for number, region in enumerate(case.regions):
            if "expansion" in region.expressions:
                regions[number] = self._with_heating(regions[number], region)

        boundaries = [self._with_support_motion(boundary) for boundary in constrained]
        for boundary in case.boundaries:
            if "transfer" in boundary.expressions:
                boundaries.append(self._without_ambient(boundary))
        for number, facets in enumerate(faces):
            boundaries.extend(self._loaded_face(number, facets))

        return replace(
            case,
            parameters=self._parameters,
            regions=tuple(regions),
            boundaries=tuple(boundaries),
            has_inertia_relief=True,
        )

    def _add_number(self, name: str) -> str:
        """Add a parameter that is a number, and return its full name."""
        self._parameters[PREFIX + name] = Parameter()
        return PREFIX + name

    def _add_field(self, name: str) -> str:
        """Add a parameter that is a field, and return its full name."""
        self._parameters[PREFIX + name] = Parameter(correlation_length=self._body_size)
        return PREFIX + name

    def _parse(self, texts: dict[str, list[str]]) -> KeyExpressions:
        """Parse the formula of each component of each key."""
        expressions = {}
        for key, components in texts.items():
            expressions[key] = tuple(
                Expression(text, "A generic load", self._parameters) for text in components
            )
        return expressions

    def _replace_loads(self, subdomain: Subdomain, loads: KeyExpressions) -> Subdomain:
        """Keep only the keys on which the stiffness matrix depends, and add `loads` to them."""
        material = {
            key: formulas
            for key, formulas in subdomain.expressions.items()
            if key in self._law.matrix_keys
        }
        return replace(subdomain, expressions={**material, **loads})

    def _without_ambient(self, boundary: Subdomain) -> Subdomain:
        """Keep a Robin boundary's film coefficient, and drop its ambient value and loads."""
        keys = {*self._law.matrix_keys, "transfer"}
        expressions = {key: value for key, value in boundary.expressions.items() if key in keys}
        return replace(boundary, expressions=expressions)

    def _with_load(
        self,
        subdomain: Subdomain,
        keys: Sequence[str],
        switch: str,
        added_fields: Sequence[str] = (),
    ) -> Subdomain:
        """Set each component of each key to switch * field, plus its entry of `added_fields`."""
        texts = {}
        for key in keys:
            fields = [self._add_field(name) for name in _component_names(self._law, key)]
            terms = [f"{switch} * {field}" for field in fields]
            if added_fields:
                terms = [f"{a} + {b}" for a, b in zip(terms, added_fields, strict=True)]
            texts[key] = terms
        return self._replace_loads(subdomain, self._parse(texts))

    def _with_heating(self, region: Subdomain, original: Subdomain) -> Subdomain:
        """Give a region its original expansion coefficient, and a generic rise of temperature.

        Each material has a switch of its own. Its formulas then still differ from those of the
        other materials, so it keeps its own stress points.
        """
        field = self._add_field("temperature_0")
        switch = self._add_number(f"heat_{self._case.material_index[region.cells[0]]}")
        expressions = {
            **region.expressions,
            "expansion": original.expressions["expansion"],
            **self._parse({"temperature": [f"{field} * {switch}"]}),
        }
        return replace(region, expressions=expressions)

    def _with_support_motion(self, boundary: Subdomain) -> Subdomain:
        """Make a support's prescribed values generic. It constrains the same components."""
        expressions = boundary.expressions
        if boundary.label == AXIS_LABEL or PERIODIC in expressions:
            constraints = {key: expressions[key] for key in self._law.constraint_keys(expressions)}
            return self._replace_loads(boundary, constraints)

        switch = self._add_number(f"support_{self._support_labels.index(boundary.label)}")
        texts: dict[str, list[str]] = {}
        for component, dirichlet in self._law.dirichlet_components(expressions).items():
            field = self._add_field(f"held_{component}")
            texts.setdefault(dirichlet.key, []).append(f"{switch} * {field}")
        if ROLLER in expressions:
            field = self._add_field("held_un")
            texts[ROLLER] = [f"{switch} * {field}"]
        if JUMP in expressions:
            jumps = [self._add_number(name) for name in _component_names(self._law, JUMP)]
            texts[JUMP] = [f"{switch} * {jump}" for jump in jumps]
        return self._replace_loads(boundary, self._parse(texts))

    def _loaded_face(self, number: int, facets: IndexArray) -> list[Subdomain]:
        """Return a face with its generic load, as one subdomain for each region that it touches."""
        case = self._case
        cells = case.mesh.cell_of_facet[facets]
        switch = self._add_number(f"face_{number}")
        pieces = []
        for region in np.unique(case.region_index[cells]):
            is_in_region = case.region_index[cells] == region
            piece = Subdomain(
                label=f"{PREFIX}{number}",
                simplices=case.mesh.facets.vertices[facets[is_in_region]],
                cells=cells[is_in_region],
                expressions=case.regions[region].expressions,
            )
            pieces.append(self._with_load(piece, _surface_load_keys(self._law), switch))
        return pieces
