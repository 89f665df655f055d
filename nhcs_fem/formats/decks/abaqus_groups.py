"""Turning the sets and surfaces of an Abaqus deck into the named sets of a `RawMesh`.

A named set lists elements of the raw mesh. So the nodes of a node set, and the faces of a surface,
are appended to the mesh as elements of their own.

A *scope* is the assembly or one instance. A *key* combines a scope with a node's or an element's
number, as `abaqus_sets.py` describes.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from nhcs_fem.formats.decks.abaqus_elements import FACE_CORNERS, ElementRecords
from nhcs_fem.formats.decks.abaqus_sets import (
    ASSEMBLY_SCOPE,
    SCOPE_STRIDE,
    SHELL_SIDE_NAMES,
    SetCatalogue,
    SetEntry,
    SetId,
)
from nhcs_fem.formats.element_blocks import concatenate_indices
from nhcs_fem.formats.numbering import Numbering
from nhcs_fem.formats.text import SourceText
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES, extract_sides
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.mesh.simplices import find_rows, number_distinct_rows
from nhcs_fem.utils.arrays import IndexArray

# Groups get their numbers in this order.
_KIND_ORDER = ("ELSET", "NSET", "SURFACE")


class GroupBuilder:
    """Looks up the members of a deck's sets, and adds the sets to its raw mesh.

    The `raw_mesh` must have one block for each of the `element_records`, and no others yet.
    """

    def __init__(
        self,
        text: SourceText,
        catalogue: SetCatalogue,
        element_records: list[ElementRecords],
        node_numbering: Numbering,
        raw_mesh: RawMesh,
    ) -> None:
        self._catalogue = catalogue
        self._raw_mesh = raw_mesh
        self._blocks = list(raw_mesh.blocks)
        self._element_types = [records.element_type for records in element_records]
        self._block_starts = np.cumsum([0, *(len(records.keys) for records in element_records)])
        self._node_numbering = node_numbering
        self._element_numbering = Numbering(
            text,
            "element",
            numbers=concatenate_indices(records.keys for records in element_records),
            offsets=concatenate_indices(records.offsets for records in element_records),
        )
        self._skipped_element_keys = concatenate_indices(catalogue.skipped_element_keys)
        self._warnings = list(catalogue.warnings)
        self._members_by_entry: dict[tuple[str, SetEntry], IndexArray] = {}
        self._face_uses_by_corner_count: dict[int, tuple[IndexArray, IndexArray]] = {}

    def add_groups(self) -> None:
        """Add the sets and the instances to the mesh, and mark the blocks that have a section."""
        self._add_named_sets()
        self._add_instance_sets()
        for entry in self._catalogue.entries_with_section:
            for block_index, _ in self._split_by_block(self._find_members("ELSET", entry)):
                self._blocks[block_index].is_structural = True
        self._raw_mesh.warnings += dict.fromkeys(self._warnings)

    def _add_named_sets(self) -> None:
        """Add each set under each of its labels. Sets of one kind with one label are merged."""
        catalogue = self._catalogue
        labels_by_id = _choose_labels(catalogue)
        set_ids = list(catalogue.declared_ids | catalogue.definitions)
        set_ids.sort(key=lambda set_id: _KIND_ORDER.index(set_id.kind))

        merged: dict[tuple[str, str], tuple[str, list[IndexArray]]] = {}
        for set_id in set_ids:
            entries = catalogue.definitions[set_id].entries
            members = [self._find_members(set_id.kind, entry) for entry in entries]
            for label in labels_by_id[set_id]:
                _, merged_members = merged.setdefault((set_id.kind, label.casefold()), (label, []))
                merged_members.extend(members)
        for label, members in merged.values():
            self._raw_mesh.sets.append(NamedSet(label, concatenate_indices(members)))

    def _add_instance_sets(self) -> None:
        """If there are several instances, make a set of each, unless a set has its name already."""
        instances = self._catalogue.instances
        if len(instances) < 2:
            return
        set_names = {set_id.name for set_id in self._catalogue.definitions}
        for folded_name, instance in instances.items():
            if folded_name not in set_names:
                first_key = instance.scope * SCOPE_STRIDE
                last_key = first_key + SCOPE_STRIDE - 1
                elements = self._element_numbering.find_range(first_key, last_key)
                self._raw_mesh.sets.append(NamedSet(instance.name, elements))

    def _find_members(self, kind: str, entry: SetEntry) -> IndexArray:
        """Return the raw mesh's elements for an entry. Nodes and faces are appended only once."""
        if (kind, entry) not in self._members_by_entry:
            self._members_by_entry[kind, entry] = self._resolve_entry(kind, entry)
        return self._members_by_entry[kind, entry]

    def _resolve_entry(self, kind: str, entry: SetEntry) -> IndexArray:
        lists_elements = kind == "ELSET" or entry.face is not None or entry.means_nodes_of_elements
        if not lists_elements:
            return self._raw_mesh.add_point_elements(
                self._look_up_keys(self._node_numbering, entry)
            )

        elements = self._look_up_keys(self._element_numbering, entry)
        if entry.means_nodes_of_elements:
            nodes = concatenate_indices(
                self._blocks[block_index].nodes[rows].ravel()
                for block_index, rows in self._split_by_block(elements)
            )
            return self._raw_mesh.add_point_elements(nodes)
        if entry.face is not None:
            return concatenate_indices(
                self._add_faces(block_index, rows, entry)
                for block_index, rows in self._split_by_block(elements)
            )
        return elements

    def _look_up_keys(self, numbering: Numbering, entry: SetEntry) -> IndexArray:
        """Return the indices of an entry's members, and warn of listed ones that do not exist."""
        if entry.keys.ndim == 2:  # The rows are the ranges of a GENERATE.
            return concatenate_indices(
                numbering.find_range(first, last, step) for first, last, step in entry.keys.tolist()
            )
        indices = numbering.find(entry.keys)
        undefined_keys = entry.keys[indices < 0]
        if numbering is self._element_numbering:
            undefined_keys = undefined_keys[~np.isin(undefined_keys, self._skipped_element_keys)]
        if len(undefined_keys):
            self._warnings.append(
                f"{entry.keyword.location}: {len(undefined_keys)} members of this set are not "
                "defined."
            )
        return indices[indices >= 0]

    def _split_by_block(self, elements: IndexArray) -> Iterator[tuple[int, IndexArray]]:
        """Yield the index of each block that has any of the elements, and their rows in it."""
        elements = np.sort(elements)
        cuts = np.searchsorted(elements, self._block_starts)
        for i in np.flatnonzero(np.diff(cuts)).tolist():
            yield i, elements[cuts[i] : cuts[i + 1]] - self._block_starts[i]

    def _add_faces(self, block_index: int, rows: IndexArray, entry: SetEntry) -> IndexArray:
        """Return the raw mesh's elements for the face that an entry names, in rows of one block."""
        element_type = self._element_types[block_index]
        shape = element_type.shape
        face = entry.face
        is_shell_side = element_type.is_shell and face in ("", "S1", "S2")
        if shape == "line" or face in SHELL_SIDE_NAMES or is_shell_side:
            return self._block_starts[block_index] + rows  # The face is the element itself.

        nodes = self._blocks[block_index].nodes[rows]
        if not face:  # This means all the elements' faces on the boundary.
            blocks = [
                self._keep_boundary_faces(*extract_sides(nodes, corners))
                for corners in FACE_CORNERS[shape]
            ]
            return self._raw_mesh.add_blocks(*blocks)

        face_index = int(face[1]) - 1
        if element_type.is_shell and face[0] == "S":
            face_index -= 2  # A shell's edges are E1 to E4 in Abaqus, and S3 to S6 in CalculiX.
        if face_index >= len(FACE_CORNERS[shape]):
            raise entry.keyword.error(f"a {shape} has no face {face}.")
        face_shape, face_nodes = extract_sides(nodes, FACE_CORNERS[shape][face_index])
        return self._raw_mesh.add_blocks(ElementBlock(face_shape, face_nodes))

    def _keep_boundary_faces(self, shape: str, faces: IndexArray) -> ElementBlock:
        """Make a block of those of the faces (faces, corners) that belong to only one element."""
        corner_count = faces.shape[1]
        if corner_count not in self._face_uses_by_corner_count:
            self._face_uses_by_corner_count[corner_count] = self._count_face_uses(shape)
        distinct_faces, use_counts = self._face_uses_by_corner_count[corner_count]
        rows = find_rows(distinct_faces, np.sort(faces, axis=1))
        return ElementBlock(shape, faces[use_counts[rows] == 1])

    def _count_face_uses(self, shape: str) -> tuple[IndexArray, IndexArray]:
        """List the deck's distinct faces of one shape, by sorted corners, and count their uses."""
        face_shape = CELL_SHAPES[shape]
        face_arrays = []
        for block in self._blocks:
            if CELL_SHAPES[block.shape].dim != face_shape.dim + 1:
                continue
            for corners in FACE_CORNERS[block.shape]:
                if len(corners) == face_shape.corner_count:
                    face_arrays.append(np.sort(block.nodes[:, corners], axis=1))
        faces = np.concatenate(face_arrays)
        representatives, face_numbers = number_distinct_rows(faces)
        return faces[representatives], np.bincount(face_numbers)


def _choose_labels(catalogue: SetCatalogue) -> dict[SetId, list[str]]:
    """Choose the labels under which each set becomes a group.

    A set of the assembly keeps its name. So does a set of a part, for all the part's instances
    together, unless the assembly or another part has a set of that name. It is called
    "instance.name" wherever the bare name would not single it out.
    """
    instance_by_scope = {instance.scope: instance for instance in catalogue.instances.values()}
    owners_by_name: dict[str, set[str | None]] = {}  # Owners are parts, or None for the assembly.
    for set_id in catalogue.definitions:
        instance = instance_by_scope.get(set_id.scope)
        owner = instance.part_name if instance else None
        owners_by_name.setdefault(set_id.name, set()).add(owner)
    scope_counts = Counter((set_id.kind, set_id.name) for set_id in catalogue.definitions)

    labels_by_id = {}
    for set_id, definition in catalogue.definitions.items():
        if set_id.scope == ASSEMBLY_SCOPE:
            labels_by_id[set_id] = [definition.name]
            continue
        qualified_name = f"{instance_by_scope[set_id.scope].name}.{definition.name}"
        if len(owners_by_name[set_id.name]) > 1:
            labels_by_id[set_id] = [qualified_name]
        elif scope_counts[set_id.kind, set_id.name] > 1:
            labels_by_id[set_id] = [definition.name, qualified_name]
        else:
            labels_by_id[set_id] = [definition.name]
    return labels_by_id
