"""Collecting the definitions of an Abaqus deck's node sets, element sets and surfaces.

    *NSET, NSET=name            numbers, or the names of earlier sets. *ELSET has the same form
    *NSET, NSET=name, GENERATE  lines of: first, last, step
    *SURFACE, NAME=name         lines of: an element or a set of them, and a face such as S2

Numbers and names are local to a *scope*. Scope 0 is the assembly, and each instance of a part has
its own. The assembly refers into an instance as `instance.name`, or with the option INSTANCE=. A
*key* identifies a node or an element in the whole deck: it is scope × `SCOPE_STRIDE` + number.

A set can list members that are defined only later. So this module records keys, and
`abaqus_groups.py` looks them up once the whole deck has been read. Names ignore letter case.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.decks.abaqus_keywords import Keyword
from nhcs_fem.formats.fields import ALL_ROWS
from nhcs_fem.utils.arrays import IndexArray

ASSEMBLY_SCOPE = 0
# This is larger than any number that `TextFields` parses.
SCOPE_STRIDE = 2**42
# The names of the two sides of a shell, or of a plane element.
SHELL_SIDE_NAMES = ("SPOS", "SNEG", "SP", "SN")

_MAX_NUMBER_DIGITS = 12  # A number with at most this many digits is below the `SCOPE_STRIDE`.
_FACE_NAMES = (
    "",
    *SHELL_SIDE_NAMES,
    *(f"S{number}" for number in range(1, 7)),
    *(f"E{number}" for number in range(1, 7)),
)
_SECTION_KEYWORDS = (
    "SOLIDSECTION",
    "SHELLSECTION",
    "SHELLGENERALSECTION",
    "MEMBRANESECTION",
    "BEAMSECTION",
    "BEAMGENERALSECTION",
)


class Instance(NamedTuple):
    """A placed copy of a part. The `part_name` is case-folded."""

    scope: int
    name: str
    part_name: str


class SetId(NamedTuple):
    """What identifies a set. `kind` is "NSET", "ELSET" or "SURFACE", and `name` is case-folded."""

    kind: str
    scope: int
    name: str


@dataclass(frozen=True, eq=False)
class SetEntry:
    """Some members of a set, as one keyword lists them.

    Entries compare by identity. A set that names another set shares that set's entries.

    Attributes
    ----------
    keyword
        The keyword that lists the members.
    keys : (members,) or (ranges, 3)
        The members' keys or, for GENERATE, the first key, last key and step of each range.
    means_nodes_of_elements
        Whether the keys are those of elements, whose nodes make up a node set.
    face
        In a surface, the name of the elements' face, which may be blank. Otherwise None.
    """

    keyword: Keyword
    keys: IndexArray
    means_nodes_of_elements: bool = False
    face: str | None = None


@dataclass
class SetDefinition:
    """A set's name as it was first spelt, and its entries. The dict is an ordered set."""

    name: str
    entries: dict[SetEntry, None] = field(default_factory=dict)


@dataclass
class SetCatalogue:
    """The instances and the sets that a deck has defined so far.

    Attributes
    ----------
    instances
        The instances, by their case-folded names.
    definitions
        All the sets.
    declared_ids
        The sets that have a keyword of their own, rather than just an option of *NODE or *ELEMENT.
    entries_with_section
        The elements to which a section keyword gives a material, and thus a stiffness.
    skipped_element_keys
        The elements of unsupported types. A set may list them without a further warning.
    """

    instances: dict[str, Instance] = field(default_factory=dict)
    definitions: dict[SetId, SetDefinition] = field(default_factory=dict)
    declared_ids: dict[SetId, None] = field(default_factory=dict)
    entries_with_section: dict[SetEntry, None] = field(default_factory=dict)
    skipped_element_keys: list[IndexArray] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_instance(self, keyword: Keyword, name: str, part_name: str) -> int:
        """Register an instance, and return its scope."""
        if name.casefold() in self.instances:
            raise keyword.error("an instance of this name already exists.")
        scope = len(self.instances) + 1
        self.instances[name.casefold()] = Instance(scope, name, part_name.casefold())
        return scope

    def add_to_option_set(self, keyword: Keyword, kind: str, scope: int, keys: IndexArray) -> None:
        """Add what a *NODE or *ELEMENT defines to any set that its NSET= or ELSET= names."""
        name = keyword.options.get(kind)
        if name:
            self._add_entries(kind, scope, name, [SetEntry(keyword, keys)])

    def read(self, keyword: Keyword, scope: int) -> None:
        """Record a keyword that defines a set, a surface or a section, and ignore any other."""
        if keyword.name in ("NSET", "ELSET"):
            name = keyword.require_option(keyword.name)
            self._declare(keyword.name, scope, name, self._read_set(keyword, scope))
        elif keyword.name == "SURFACE":
            name = keyword.require_option("NAME")
            self._declare(keyword.name, scope, name, self._read_surface(keyword, scope))
        elif keyword.name in _SECTION_KEYWORDS:
            set_id = SetId("ELSET", scope, keyword.options.get("ELSET", "").casefold())
            if set_id in self.definitions:
                self.entries_with_section |= self.definitions[set_id].entries

    def _declare(self, kind: str, scope: int, name: str, entries: list[SetEntry]) -> None:
        self._add_entries(kind, scope, name, entries)
        self.declared_ids[SetId(kind, scope, name.casefold())] = None

    def _add_entries(self, kind: str, scope: int, name: str, entries: list[SetEntry]) -> None:
        set_id = SetId(kind, scope, name.casefold())
        definition = self.definitions.setdefault(set_id, SetDefinition(name))
        definition.entries.update(dict.fromkeys(entries))

    def _read_set(self, keyword: Keyword, scope: int) -> list[SetEntry]:
        """Read the members of an *NSET or an *ELSET."""
        fields = keyword.fields
        instance_name = keyword.options.get("INSTANCE", "").casefold()
        if instance_name:
            if instance_name not in self.instances:
                raise keyword.error("INSTANCE= names no instance.")
            scope = self.instances[instance_name].scope

        if keyword.name == "NSET" and "ELSET" in keyword.options:
            element_set = keyword.options["ELSET"]
            entries = self._find_entries(keyword, "ELSET", scope, element_set, keyword.offset)
            entries += self._read_members(keyword, "ELSET", scope, fields.select_all())
            return [
                SetEntry(keyword, entry.keys, means_nodes_of_elements=True) for entry in entries
            ]
        if "GENERATE" in keyword.options:
            return [_read_ranges(keyword, scope)]
        return self._read_members(keyword, keyword.name, scope, fields.select_all())

    def _read_surface(self, keyword: Keyword, scope: int) -> list[SetEntry]:
        """Read a *SURFACE, which consists of faces of elements, of nodes, or of other surfaces."""
        fields = keyword.fields
        surface_type = keyword.options.get("TYPE", "ELEMENT").upper()
        if keyword.options.get("COMBINE", "").upper() == "UNION":
            return self._read_members(keyword, "SURFACE", scope, fields.select_all())
        is_derived = "COMBINE" in keyword.options or "CROP" in keyword.options
        if surface_type not in ("ELEMENT", "NODE") or is_derived:
            self.warnings.append(
                f"{keyword.location}: this kind of *SURFACE is not supported, and gives no group."
            )
            return []
        if surface_type == "NODE":
            return self._read_members(keyword, "NSET", scope, fields.first_fields)

        faces = np.char.upper(fields.words(fields.select(ALL_ROWS, [1])[:, 0]))
        fields.refuse_rows(
            ~np.isin(faces, [name.encode() for name in _FACE_NAMES]),
            "the face must be one of S1 to S6, E1 to E4, SPOS and SNEG.",
        )
        entries = []
        for face in np.unique(faces).tolist():
            element_fields = fields.first_fields[faces == face]
            for entry in self._read_members(keyword, "ELSET", scope, element_fields):
                entries.append(SetEntry(keyword, entry.keys, face=face.decode()))
        return entries

    def _read_members(
        self, keyword: Keyword, kind: str, scope: int, field_indices: IndexArray
    ) -> list[SetEntry]:
        """Read fields that each hold a number or a set's name, perhaps as `instance.name`."""
        fields = keyword.fields
        field_indices = field_indices[~fields.is_blank(field_indices)]
        numbers, is_number = fields.try_integers(field_indices)
        word_indices = field_indices[~is_number]
        words, first_use = np.unique(fields.words(word_indices), return_index=True)
        offsets = fields.offsets(word_indices[first_use])

        entries = []
        instance_keys = []
        for word, offset in zip(words.tolist(), offsets.tolist(), strict=True):
            name = word.decode(errors="replace").replace('"', "")
            key = self._parse_instance_key(name)
            if key is None:
                entries += self._find_entries(keyword, kind, scope, name, offset)
            else:
                instance_keys.append(key)
        local_keys = scope * SCOPE_STRIDE + numbers[is_number]
        keys = np.concatenate([local_keys, np.array(instance_keys, np.int64)])
        return [*entries, SetEntry(keyword, keys)]

    def _parse_instance_key(self, name: str) -> int | None:
        """Return the key for a reference such as "bolt-1.25", or None if it has another form."""
        instance_name, _, digits = name.rpartition(".")
        instance = self.instances.get(instance_name.casefold())
        is_number = digits.isascii() and digits.isdecimal() and len(digits) <= _MAX_NUMBER_DIGITS
        if instance is None or not is_number:
            return None
        return instance.scope * SCOPE_STRIDE + int(digits)

    def _find_entries(
        self, keyword: Keyword, kind: str, scope: int, name: str, offset: int
    ) -> list[SetEntry]:
        """Return the entries that an earlier set has so far. Its name stands at `offset`."""
        definition = self.definitions.get(SetId(kind, scope, name.casefold()))
        instance_name, _, local_name = name.casefold().rpartition(".")
        if definition is None and instance_name in self.instances:
            instance_scope = self.instances[instance_name].scope
            definition = self.definitions.get(SetId(kind, instance_scope, local_name))
        if definition is None:
            raise keyword.text.error(
                offset, f"a field is neither a number nor the name of an earlier {kind}."
            )
        return list(definition.entries)


def _read_ranges(keyword: Keyword, scope: int) -> SetEntry:
    """Read the lines of a set with the option GENERATE. A step that is left out is 1."""
    fields = keyword.fields
    first, last, step = fields.integers(fields.select(ALL_ROWS, range(3))).T
    has_wrong_length = (fields.row_lengths < 2) | (fields.row_lengths > 3)
    fields.refuse_rows(
        has_wrong_length | (last < first) | (step < 0),
        "GENERATE takes a first number, a last one, and perhaps a step.",
    )
    key_base = scope * SCOPE_STRIDE
    ranges = np.column_stack([key_base + first, key_base + last, np.maximum(step, 1)])
    return SetEntry(keyword, ranges)
