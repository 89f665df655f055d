"""Abaqus and CalculiX decks: nodes, elements, sets and surfaces, in parts or not.

Each instance has a scope of its own, in which its part's keywords are read again. Scope 0 is the assembly.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nhcs_fem.formats.decks.abaqus_elements import ElementType, element_type
from nhcs_fem.formats.decks.abaqus_keywords import Keyword, read_keywords
from nhcs_fem.formats.decks.abaqus_sets import SCOPE, Elements, Resolver, Sets
from nhcs_fem.formats.decks.systems import GLOBAL, System, axes_along, cartesian
from nhcs_fem.formats.fields import COMMA, SPACE, Fields, Numbering
from nhcs_fem.mesh.mesh import MAX_CELLS
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE, ElementBlock, RawMesh
from nhcs_fem.utils.arrays import Array

MAX_KEYWORDS = 1_000_000  # with each part's counted once for each instance
_GENERATING = (
    "NGEN",
    "NFILL",
    "NCOPY",
    "NMAP",
    "ELGEN",
    "ELCOPY",
    "IMPORT",
    "SYMMETRICMODELGENERATION",
)
_JOINING = (
    "TIE", "MPC", "EQUATION", "COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "RIGIDBODY", "CONTACT",
    "CONTACTPAIR", "EMBEDDEDELEMENT", "SHELLTOSOLIDCOUPLING", "FASTENER", "MODELCHANGE", "IMPERFECTION",
    "PARAMETERSHAPEVARIATION", "ADJUST",
)  # fmt: skip


def read_abaqus(path: Path) -> RawMesh:
    """Read a deck."""
    keywords = read_keywords(path)
    deck = _Deck(keywords)
    for keyword in keywords:
        deck.read(keyword)
    return deck.listing(keywords[-1])


@dataclass
class _Scope:
    number: int
    placement: System = GLOBAL  # of the instance
    system: System = GLOBAL  # of *SYSTEM


@dataclass
class _Deck:
    keywords: list[Keyword]
    parts: dict[str, list[Keyword]] = field(default_factory=dict)
    drawn: list[Keyword] | None = None  # the part that is being defined
    scope: _Scope = field(default_factory=lambda: _Scope(0))
    sets: Sets = field(default_factory=Sets)
    nodes: list[tuple[Array, Array, Array]] = field(
        default_factory=list
    )  # numbers, offsets, places
    elements: list[Elements] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)  # one for each cause
    counts: tuple[int, int] = (0, 0)  # keywords, and data lines of nodes and elements

    def __post_init__(self) -> None:
        self._assembled = any(keyword.name in ("ASSEMBLY", "INSTANCE") for keyword in self.keywords)

    def read(self, keyword: Keyword) -> None:
        name = keyword.name
        self.counts = self.counts[0] + 1, self.counts[1]
        if self.drawn is not None and name != "ENDPART":
            if name in ("PART", "INSTANCE"):
                raise keyword.error("*END PART is missing before this.")
            self.drawn.append(keyword)
        elif name == "PART":
            self.drawn = self.parts[keyword.required("NAME").casefold()] = []
            if not self._assembled:  # it stands where it was drawn
                self.drawn = None
                self.scope = _Scope(
                    self.sets.add_instance(
                        keyword, keyword.options["NAME"], keyword.options["NAME"]
                    )
                )
        elif name in ("ENDPART", "ENDINSTANCE"):
            self.drawn, self.scope = None, _Scope(0)
        elif name == "INSTANCE":
            self._instance(keyword)
        elif name == "SYSTEM":
            self.scope.system = _local_system(keyword)
        elif name in ("NODE", "ELEMENT"):
            self.counts = self.counts[0], self.counts[1] + len(keyword.fields)
            if self.counts[0] > MAX_KEYWORDS or self.counts[1] > 3 * MAX_CELLS:
                raise keyword.error(
                    f"the deck is past the limit of {MAX_CELLS:,} cells or {MAX_KEYWORDS:,} keywords."
                )
            (self._nodes if name == "NODE" else self._elements)(keyword)
        elif name in _GENERATING:
            raise keyword.error(
                f"*{name} is not supported. Have Abaqus/CAE write the deck with every node and element."
            )
        elif name in _JOINING:
            self._warn(
                keyword,
                name,
                f"*{name} is left out, so the body may be joined or shaped otherwise than in Abaqus.",
            )
        else:
            self.sets.read(keyword, self.scope.number)

    def _warn(self, keyword: Keyword, cause: str, message: str) -> None:
        if cause not in self.warnings:
            self.warnings[cause] = f"{keyword.where}: {message}"

    def _instance(self, keyword: Keyword) -> None:
        part = self.parts.get(keyword.options.get("PART", "").casefold())
        if part is None:
            raise keyword.error(
                "*INSTANCE names no part that the deck defines. Imported instances are not supported."
            )
        if self.counts[0] + len(part) > MAX_KEYWORDS:
            raise keyword.error(f"the deck is past the limit of {MAX_KEYWORDS:,} keywords.")
        number = self.sets.add_instance(keyword, keyword.required("NAME"), keyword.options["PART"])
        self.scope = _Scope(number, _placement(keyword))
        for defined in part:
            self.read(defined)
        self.scope.system = GLOBAL

    def _nodes(self, keyword: Keyword) -> None:
        fields, kind = keyword.fields, keyword.options.get("SYSTEM", "R").upper()
        if kind not in ("R", "C", "S"):
            raise keyword.error("SYSTEM must be R, C or S.")
        is_numbered = fields.whole(fields.starts[:-1])[1]  # Coordinates that are left out are zero.
        fields.refuse(
            (fields.counts < 2) & ~is_numbered,
            "a node needs a number and its coordinates, apart by commas.",
        )
        numbers = self.scope.number * SCOPE + fields.integers(fields.starts[:-1])
        given = keyword.numbers(4)[:, 1:]
        if kind == "S":  # the angle about z comes first, and the other rises from the xy-plane
            given = np.column_stack([given[:, 0], 90 - given[:, 2], given[:, 1]])
        places = self.scope.placement.place(self.scope.system.place(cartesian(kind, given)))
        self.nodes.append((numbers, fields.offsets, places))
        self.sets.add_numbers(keyword, "NSET", self.scope.number, numbers)

    def _elements(self, keyword: Keyword) -> None:
        fields, name = keyword.fields, keyword.required("TYPE").upper()
        kind, name = element_type(name), name if re.fullmatch(r"\w{1,16}", name) else "unknown"
        base = self.scope.number * SCOPE
        if kind is None:
            self._warn(
                keyword,
                name,
                f"{name} elements are left out, as are all masses, springs and connectors.",
            )
            self.sets.left_out.append(base + fields.whole(fields.starts[:-1])[0])
            self.sets.add_numbers(keyword, "ELSET", self.scope.number, np.empty(0, np.int64))
            return
        if kind.axisymmetric:
            self._warn(keyword, name, f"{name} elements are axisymmetric. {AXISYMMETRIC_ADVICE}")
        rows = _first_lines(fields, kind)
        table = base + fields.integers(
            fields.starts[rows, None] + [0, *(1 + column for column in kind.columns)]
        )
        self.elements.append(
            Elements(keyword, name, kind, table[:, 0], table[:, 1:], fields.offsets[rows])
        )
        self.sets.add_numbers(keyword, "ELSET", self.scope.number, table[:, 0])

    def listing(self, last: Keyword) -> RawMesh:
        if self.drawn is not None or self.scope.number:
            raise last.error("the deck ends inside a part or an instance, so it is cut off.")
        if not self.nodes:
            raise last.error("the deck ends without any *NODE in use.")
        numbers, offsets, points = map(np.concatenate, zip(*self.nodes, strict=True))
        nodes, listing = Numbering(last.text, "node", numbers, offsets), RawMesh(points)
        for block in self.elements:
            origin = f"{block.keyword.where}: the {block.name} elements"
            listing.add_blocks(
                ElementBlock(
                    block.kind.shape, nodes.rows(block.nodes, block.offsets), description=origin
                )
            )
        listing.warnings += self.warnings.values()
        Resolver(self.sets, self.elements, nodes, listing).add_groups(last.text)
        return listing


def _first_lines(fields: Fields, kind: ElementType) -> Array:
    """The rows on which elements start. One of many nodes goes on over several lines."""
    least, cause = (
        1 + len(kind.columns),
        f"an element of this type has a number and {len(kind.columns)} nodes.",
    )
    if not kind.optional:
        fields.refuse(fields.starts[:-1] % least + fields.counts > least, cause)
        fields.refuse(
            np.arange(len(fields)) == len(fields) - (fields.starts[-1] % least > 0), cause
        )
        return np.flatnonzero(fields.starts[:-1] % least == 0)
    after = fields.spans[fields.starts[1:] - 1, 1]
    while (spaces := fields.text.codes[after] == SPACE).any():
        after = after + spaces
    goes_on = (fields.text.codes[after] == COMMA) & (kind.shape != "line")
    rows = np.flatnonzero(~np.concatenate([[False], goes_on])[:-1])
    counts = np.diff(fields.starts[rows], append=fields.starts[-1])
    fields.refuse((counts < least) | (counts > least + kind.optional), cause, rows)
    return rows


def _local_system(keyword: Keyword) -> System:
    """The origin, a point along x, and on a second line a point in the xy-plane."""
    lines = keyword.numbers(6)
    if not len(lines):
        return GLOBAL
    origin, along = lines[0, :3], lines[0, 3:] - lines[0, :3]
    if keyword.fields.counts[0] <= 3:
        return System(origin, np.eye(3))
    flat = along * [1, 1, 0]
    axes = (
        axes_along(along, lines[1, :3] - origin)
        if len(lines) > 1
        else axes_along(flat, np.cross([0, 0, 1], flat))
    )
    if axes is None:
        raise keyword.error("the points of *SYSTEM lie on one line.")
    return System(origin, axes)


def _placement(keyword: Keyword) -> System:
    """A translation, then a turn in degrees about the line through two points."""
    from scipy.spatial.transform import Rotation

    lines = keyword.numbers(7)
    turns = keyword.fields.counts > 3
    if len(lines) > 2 or (len(lines) == 2 and (turns[0] or not turns[1])):
        raise keyword.error("*INSTANCE takes a line with a translation, then one with a rotation.")
    shift = lines[~turns, :3].sum(axis=0)
    if not turns.any() or lines[-1, 6] == 0:
        return System(shift, np.eye(3))
    start, axis = lines[-1, :3], lines[-1, 3:6] - lines[-1, :3]
    if not 0 < np.abs(axis).max() < 1e100:
        raise keyword.error("the axis of *INSTANCE's rotation has no length.")
    axis /= np.abs(axis).max()
    axes = (
        Rotation.from_rotvec(lines[-1, 6] % 360 * axis / np.linalg.norm(axis), degrees=True)
        .as_matrix()
        .T
    )
    axes = np.where(np.abs(axes) < 1e-15, 0, axes)  # so that a right angle leaves coordinates exact
    return System(start + (shift - start) @ axes, axes)
