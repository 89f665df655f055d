"""Abaqus's node sets, element sets and surfaces, which become groups."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from nhcs_fem.formats.decks.abaqus_elements import FACES, ElementType
from nhcs_fem.formats.decks.abaqus_keywords import Keyword
from nhcs_fem.formats.fields import Numbering
from nhcs_fem.formats.text import Text
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES, extract_sides
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.mesh.simplices import find_rows, number_distinct_rows
from nhcs_fem.utils.arrays import Array

SCOPE = 2**42  # a node's or element's key is its number plus this times its scope
_WHOLE_SHEET = (
    "SPOS",
    "SNEG",
    "SP",
    "SN",
)  # the names of the two faces of a shell or of a plane element
_SECTIONS = (
    "SOLIDSECTION",
    "SHELLSECTION",
    "SHELLGENERALSECTION",
    "MEMBRANESECTION",
    "BEAMSECTION",
    "BEAMGENERALSECTION",
)


@dataclass(frozen=True)
class Elements:
    """What one *ELEMENT lists."""

    keyword: Keyword
    name: str
    kind: ElementType
    keys: Array
    nodes: Array  # keys
    offsets: Array


@dataclass(frozen=True, eq=False)
class _Entry:
    """Something that a set was given. It is looked up at the end, since its members may be defined later."""

    keyword: Keyword
    keys: Array  # of members, or (ranges, 3): first, last and step
    of_elements: bool = False  # whether a node set means these elements' nodes
    face: str | None = None  # in a surface: the face's name, which may be blank


@dataclass
class _Set:
    name: str
    entries: dict[_Entry, None] = field(default_factory=dict)  # in order, and each once


@dataclass
class Sets:
    """By kind, scope and name. Names have no letter case."""

    instances: dict[str, tuple[int, str, str]] = field(default_factory=dict)  # scope, name, part
    sets: dict[tuple[str, int, str], _Set] = field(default_factory=dict)
    declared: dict[tuple[str, int, str], None] = field(
        default_factory=dict
    )  # those with a keyword of their own
    sectioned: dict[_Entry, None] = field(default_factory=dict)
    left_out: list[Array] = field(default_factory=list)  # keys of elements that are not read
    warnings: list[str] = field(default_factory=list)

    def add_instance(self, keyword: Keyword, name: str, part: str) -> int:
        """Return its scope."""
        if name.casefold() in self.instances:
            raise keyword.error("an instance of this name already exists.")
        self.instances[name.casefold()] = len(self.instances) + 1, name, part.casefold()
        return len(self.instances)

    def _open(self, kind: str, scope: int, name: str) -> dict[_Entry, None]:
        return self.sets.setdefault((kind, scope, name.casefold()), _Set(name)).entries

    def add_numbers(self, keyword: Keyword, kind: str, scope: int, keys: Array) -> None:
        """For the NSET= or ELSET= of a *NODE or *ELEMENT."""
        if name := keyword.options.get(kind):
            self._open(kind, scope, name)[_Entry(keyword, keys)] = None

    def read(self, keyword: Keyword, scope: int) -> None:
        """Any keyword. Those that are about neither sets nor sections are passed over."""
        if keyword.name in ("NSET", "ELSET"):
            name, entries = keyword.required(keyword.name), self._listed(keyword, scope)
        elif keyword.name == "SURFACE":
            name, entries = keyword.required("NAME"), self._surface(keyword, scope)
        else:
            key = "ELSET", scope, keyword.options.get("ELSET", "").casefold()
            if keyword.name in _SECTIONS and key in self.sets:
                self.sectioned |= self.sets[key].entries
            return
        self._open(keyword.name, scope, name).update(dict.fromkeys(entries))
        self.declared[keyword.name, scope, name.casefold()] = None

    def _listed(self, keyword: Keyword, scope: int) -> list[_Entry]:
        fields = keyword.fields
        if instance := keyword.options.get("INSTANCE"):
            if instance.casefold() not in self.instances:
                raise keyword.error("INSTANCE= names no instance.")
            scope = self.instances[instance.casefold()][0]
        if keyword.name == "NSET" and "ELSET" in keyword.options:
            entries = self._named(keyword, "ELSET", scope, keyword.options["ELSET"], keyword.offset)
            entries += self._members(keyword, "ELSET", scope, fields.of(slice(None)))
            return [_Entry(keyword, entry.keys, of_elements=True) for entry in entries]
        if "GENERATE" not in keyword.options:
            return self._members(keyword, keyword.name, scope, fields.of(slice(None)))
        ranges = fields.integers(fields.table(slice(None), range(3)))
        wrong = (
            (fields.counts < 2)
            | (fields.counts > 3)
            | (ranges[:, 1] < ranges[:, 0])
            | (ranges[:, 2] < 0)
        )
        fields.refuse(wrong, "GENERATE takes a first number, a last one, and perhaps a step.")
        ranges[:, 2] = np.maximum(ranges[:, 2], 1)
        return [_Entry(keyword, ranges + np.array([scope * SCOPE, scope * SCOPE, 0]))]

    def _members(self, keyword: Keyword, kind: str, scope: int, index: Array) -> list[_Entry]:
        """Fields that each hold a number or a set's name, perhaps after an instance's name and a point."""
        fields = keyword.fields
        index = index[~fields.blank(index)]
        numbers, numeric = fields.whole(index)
        entries, keys = (
            [],
            (scope * SCOPE + numbers[numeric]).tolist() if not numeric.all() else None,
        )
        words, first = np.unique(fields.words(index[~numeric]), return_index=True)
        for word, offset in zip(
            words.tolist(), fields.spans[index[~numeric][first], 0].tolist(), strict=True
        ):
            name = word.decode(errors="replace").replace('"', "")
            instance, _, number = name.rpartition(".")
            if (
                number.isascii()
                and number.isdecimal()
                and len(number) < 13
                and instance.casefold() in self.instances
            ):
                assert keys is not None
                keys.append(self.instances[instance.casefold()][0] * SCOPE + int(number))
            else:
                entries += self._named(keyword, kind, scope, name, offset)
        return [
            *entries,
            _Entry(keyword, scope * SCOPE + numbers if keys is None else np.array(keys, np.int64)),
        ]

    def _named(
        self, keyword: Keyword, kind: str, scope: int, name: str, offset: int
    ) -> list[_Entry]:
        instance, _, own = name.casefold().rpartition(".")
        found = self.sets.get((kind, scope, name.casefold()))
        if found is None and instance in self.instances:
            found = self.sets.get((kind, self.instances[instance][0], own))
        if found is None:
            raise keyword.text.error(
                offset, f"a field is neither a number nor the name of an earlier {kind}."
            )
        return list(found.entries)

    def _surface(self, keyword: Keyword, scope: int) -> list[_Entry]:
        fields, kind = keyword.fields, keyword.options.get("TYPE", "ELEMENT").upper()
        if keyword.options.get("COMBINE", "").upper() == "UNION":
            return self._members(keyword, "SURFACE", scope, fields.of(slice(None)))
        if kind not in ("ELEMENT", "NODE") or keyword.options.keys() & {"COMBINE", "CROP"}:
            self.warnings.append(
                f"{keyword.where}: this kind of *SURFACE is not supported, and gives no group."
            )
            return []
        if kind == "NODE":
            return self._members(keyword, "NSET", scope, fields.starts[:-1])
        faces = np.char.upper(fields.words(fields.table(slice(None), [1])[:, 0]))
        known = [
            b"",
            b"SPOS",
            b"SNEG",
            b"SP",
            b"SN",
            *(b"%c%d" % (letter, n) for letter in b"SE" for n in range(1, 7)),
        ]
        fields.refuse(
            ~np.isin(faces, known), "the face must be one of S1 to S6, E1 to E4, SPOS and SNEG."
        )
        return [
            _Entry(keyword, entry.keys, face=face.decode())
            for face in np.unique(faces).tolist()
            for entry in self._members(keyword, "ELSET", scope, fields.starts[:-1][faces == face])
        ]


class Resolver:
    """Looks the sets' members up, and adds them to a listing whose blocks are the `elements`."""

    def __init__(
        self, sets: Sets, elements: list[Elements], nodes: Numbering, listing: RawMesh
    ) -> None:
        self._sets, self._elements, self._nodes, self._listing = sets, elements, nodes, listing
        self._firsts = np.cumsum([0, *(len(block.keys) for block in elements)])
        self._blocks = list(listing.blocks)
        self._found: dict[tuple[str, _Entry], Array] = {}
        self._shared: dict[int, tuple[Array, Array]] = {}

    def add_groups(self, text: Text) -> None:
        sets, listing, none = self._sets, self._listing, np.empty(0, np.int64)
        keys, offsets = (
            np.concatenate([none, *(getattr(e, name) for e in self._elements)])
            for name in ("keys", "offsets")
        )
        self._numbering = Numbering(text, "element", keys, offsets)
        self._left_out = np.concatenate([none, *sets.left_out])
        instances = {scope: (name, part) for scope, name, part in sets.instances.values()}
        owners: dict[
            str, set[str | None]
        ] = {}  # the parts that have a set of each name, with None for the assembly
        for _, scope, name in sets.sets:
            owners.setdefault(name, set()).add(instances[scope][1] if scope else None)
        uses = Counter((kind, name) for kind, _, name in sets.sets)
        groups: dict[tuple[str, str], tuple[str, list[Array]]] = {}
        for key in sorted(
            sets.declared | sets.sets, key=lambda key: ("ELSET", "NSET", "SURFACE").index(key[0])
        ):
            (kind, scope, name), own = key, sets.sets[key]
            members = [self._members(kind, entry) for entry in own.entries]
            # A part's set goes by its bare name too, unless the assembly or another part has that name.
            bare = not scope or len(owners[name]) == 1
            labels = (
                [own.name] * bare
                + [f"{instances[scope][0]}.{own.name}"] * (not bare or uses[kind, name] > 1)
                if scope
                else [own.name]
            )
            for label in labels:
                groups.setdefault((kind, label.casefold()), (label, []))[1].extend(members)
        listing.sets += [
            NamedSet(label, np.concatenate([none, *members])) for label, members in groups.values()
        ]
        if len(instances) > 1:
            listing.sets += [
                NamedSet(name, self._numbering.between(scope * SCOPE, (scope + 1) * SCOPE - 1))
                for scope, (name, _) in instances.items()
                if name.casefold() not in owners
            ]
        for entry in sets.sectioned:
            for block, _ in self._by_block(self._members("ELSET", entry)):
                self._blocks[block].is_structural = True
        listing.warnings += dict.fromkeys(sets.warnings)

    def _members(self, kind: str, entry: _Entry) -> Array:
        """Numbers of the listing's elements."""
        if (kind, entry) not in self._found:
            self._found[kind, entry] = self._look_up(kind, entry)
        return self._found[kind, entry]

    def _look_up(self, kind: str, entry: _Entry) -> Array:
        listing = self._listing
        if kind != "ELSET" and entry.face is None and not entry.of_elements:
            return listing.add_nodes(self._rows(self._nodes, entry))
        rows = self._rows(self._numbering, entry)
        if entry.of_elements:
            nodes = [self._blocks[block].nodes[own].ravel() for block, own in self._by_block(rows)]
            return listing.add_nodes(np.concatenate([rows[:0], *nodes]))
        if entry.face is None:
            return rows
        return np.concatenate(
            [rows[:0], *(self._faces(block, own, entry) for block, own in self._by_block(rows))]
        )

    def _rows(self, numbering: Numbering, entry: _Entry) -> Array:
        if entry.keys.ndim == 2:
            return np.concatenate(
                [np.empty(0, np.int64), *(numbering.between(*line) for line in entry.keys.tolist())]
            )
        rows = numbering.find(entry.keys)
        missing = entry.keys[rows < 0]
        if len(
            missing := missing
            if numbering is self._nodes
            else missing[~np.isin(missing, self._left_out)]
        ):
            self._sets.warnings.append(
                f"{entry.keyword.where}: {len(missing)} members of this set are not defined."
            )
        return np.asarray(rows[rows >= 0])

    def _by_block(self, rows: Array) -> list[tuple[int, Array]]:
        rows = np.sort(rows)
        cuts = np.searchsorted(rows, self._firsts)
        return [
            (int(i), rows[cuts[i] : cuts[i + 1]] - self._firsts[i])
            for i in np.flatnonzero(np.diff(cuts))
        ]

    def _faces(self, block: int, rows: Array, entry: _Entry) -> Array:
        kind, face, nodes = self._elements[block].kind, entry.face, self._blocks[block].nodes[rows]
        if (
            kind.shape == "line"
            or face in _WHOLE_SHEET
            or (kind.shell and face in ("", "S1", "S2"))
        ):
            return np.asarray(self._firsts[block] + rows)
        if not face:
            return self._listing.add_blocks(
                *(self._free(*extract_sides(nodes, side)) for side in FACES[kind.shape])
            )
        side = int(face[1]) - 1
        if (
            kind.shell and face[0] == "S"
        ):  # CalculiX counts a shell's two faces first. Abaqus calls its edges E1 to E4.
            side -= 2
        if side >= len(FACES[kind.shape]):
            raise entry.keyword.error(f"a {kind.shape} has no face {face}.")
        return self._listing.add_blocks(
            ElementBlock(*extract_sides(nodes, FACES[kind.shape][side]))
        )

    def _free(self, shape: str, corners: Array) -> ElementBlock:
        """Those of some faces that only one element has."""
        count = corners.shape[1]
        if count not in self._shared:
            every = [
                np.sort(block.nodes[:, side], axis=1)
                for block in self._blocks
                for side in FACES.get(block.shape, ())
                if len(side) == count and CELL_SHAPES[block.shape].dim == CELL_SHAPES[shape].dim + 1
            ]
            instance, number = number_distinct_rows(table := np.concatenate(every))
            self._shared[count] = table[instance], np.bincount(number)
        table, uses = self._shared[count]
        return ElementBlock(shape, corners[uses[find_rows(table, np.sort(corners, axis=1))] == 1])
