"""Fingerprints, by which a stored model or sweep tells whether a case is the one it was made for.

A case is the checked description of a problem. Its fingerprint maps the name of each thing that the
solution depends on to its value as text, so that a message can say what has changed. If a name
starts with "#", its value is a hash or checksums of a part of the mesh, which no message shows.

Model files and sweep folders store fingerprints. Every name and text here is therefore part of
those formats, and a change to one needs a new format version.
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.case.subdomains import MOVE, Subdomain, join_texts, region_table_name
from nhcs_fem.mesh.mesh import FileGeometry, Mesh
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.physics.keys import JUMP, PERIODIC, ROLLER
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.errors import join_names

Fingerprint = dict[str, str]

# Checksums of positions may differ by this fraction of the mesh's extent, which forgives saving the
# mesh again as text.
POSITION_TOLERANCE = 1e-9
_CHECKSUM_COUNT = 4  # for each axis
_MAX_LISTED_CHANGES = 4
_VERTEX_POSITIONS = "#positions of the vertices"
# Files of earlier releases lack this entry, and are not checked for it.
_MIDSIDE_POSITIONS = "#mid-side nodes"


def hash_array(array: Array) -> str:
    """Hash an array of whole numbers or of bytes, alike on every platform."""
    if array.dtype.kind == "i":
        array = array.astype("<i8")
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]


def case_fingerprint(case: Case, include_mass: bool = False) -> Fingerprint:
    """Describe all that a case's solutions depend on, except the parameters' ranges and defaults.

    The density or capacity of a steady case counts only with `include_mass`, as it does for modes.
    """
    law = case.law
    fingerprint = _describe_shape(case) | _describe_parameters(case, case.parameters)
    if case.time:
        fingerprint |= case.time.fingerprint
    if isinstance(law, Hyperelastic):
        fingerprint["law"] = law.kind
    if case.is_incremental:
        for key, expressions in case.initial_conditions.items():
            fingerprint[key] = join_texts(expressions)

    unused_keys = set() if include_mass or case.time else {law.mass_key}
    for region in case.regions:
        _add_table(fingerprint, region_table_name(region), region, region.cells, unused_keys)
    # A boundary carries the values of its region too, which are described already.
    skipped_keys = unused_keys | law.region_keys.keys()
    for boundary in case.named_boundaries:
        vertices = np.unique(boundary.simplices)
        _add_table(fingerprint, f"[boundary.{boundary.label}]", boundary, vertices, skipped_keys)
    return fingerprint


def _add_table(
    fingerprint: Fingerprint,
    table_name: str,
    subdomain: Subdomain,
    selected_indices: IndexArray,
    skipped_keys: set[str],
) -> None:
    """Add what one subdomain of a table selects, and its values.

    A table may have several subdomains. Where their entries differ, these are joined by semicolons.
    """
    entries = {f"#elements of {table_name}": hash_array(selected_indices)}
    for key, expressions in subdomain.expressions.items():
        if key not in skipped_keys:
            entries[f"{table_name} {key}"] = join_texts(expressions)
    for name, text in entries.items():
        if name not in fingerprint:
            fingerprint[name] = text
        elif fingerprint[name] != text:
            fingerprint[name] += f"; {text}"


def body_fingerprint(case: Case) -> Fingerprint:
    """Describe the mesh, its materials and its supports, whatever the loads and the tables' labels.

    A model that was trained for any load serves every case that has this fingerprint.
    """
    fields = sorted(name for name in case.body_parameters if case.parameters[name].is_field)
    return (
        _describe_shape(case)
        | _describe_parameters(case, fields)
        | _describe_materials(case)
        | _describe_supports(case)
    )


def without_positions(fingerprint: Fingerprint) -> Fingerprint:
    """Blank what changes with the rounding of the coordinates, so that the rest can be hashed."""
    blanked = fingerprint | {_VERTEX_POSITIONS: ""}
    blanked.pop(_MIDSIDE_POSITIONS, None)
    return blanked


def _describe_shape(case: Case) -> Fingerprint:
    """Describe the kind of physics, the moves, and the mesh before any move."""
    mesh = (case.unmoved or case).mesh
    fingerprint = dict(case.law.settings)
    for number, move in enumerate(case.moves, start=1):
        fingerprint[f"move {number}"] = join_texts(move.expressions[MOVE])
        fingerprint[f"#vertices of move {number}"] = hash_array(np.unique(move.simplices))
    fingerprint["number of vertices"] = str(len(mesh.points))
    fingerprint["number of cells"] = str(len(mesh.cells))
    fingerprint["#cells"] = hash_array(np.sort(mesh.cells, axis=1))
    fingerprint[_VERTEX_POSITIONS] = _vertex_checksums(mesh)
    if case.resolution.curved:
        fingerprint[_MIDSIDE_POSITIONS] = _midside_checksums(case.unrefined_mesh or case.mesh)
    return fingerprint


def _vertex_checksums(mesh: Mesh) -> str:
    """Sum the coordinates with irregular weights.

    The sums change when any vertex moves. Unlike a hash, they hardly change with rounding.
    """
    frequencies = np.arange(1, _CHECKSUM_COUNT + 1)
    weights = np.cos(np.outer(frequencies, np.arange(len(mesh.points))) * np.sqrt(2))
    checksums = np.einsum("cv,va->ca", weights, mesh.points).ravel() / np.sqrt(len(mesh.points))
    return _format_checksums(mesh, checksums)


def _midside_checksums(mesh: Mesh) -> str:
    """Sum the offsets of the file's mid-side nodes with irregular weights.

    Each weight comes from the numbers of the two vertices of the node's edge.
    """
    if not isinstance(mesh.true_shape, FileGeometry) or mesh.true_shape.midside_offsets is None:
        return "none"
    offsets = mesh.true_shape.midside_offsets
    frequencies = np.arange(1, _CHECKSUM_COUNT + 1)
    weights = np.cos(np.outer(frequencies, offsets.edges @ np.sqrt([2, 3])))
    checksums = (weights @ offsets.values).ravel() / np.sqrt(len(offsets.values))
    return _format_checksums(mesh, checksums)


def _format_checksums(mesh: Mesh, checksums: FloatArray) -> str:
    """Write the mesh's extent, which sets the scale for a comparison, and then the checksums."""
    extent = np.ptp(mesh.points, axis=0).max()
    return " ".join(repr(float(value)) for value in (extent, *checksums))


def _describe_parameters(case: Case, names: Iterable[str]) -> Fingerprint:
    return {f"parameter {name}": _parameter_kind(case.parameters[name]) for name in names}


def _parameter_kind(parameter: Parameter) -> str:
    if parameter.is_image:
        return "an image of labels" if parameter.has_labels else "an image"
    if parameter.correlation_length:
        return f"a field of length {parameter.correlation_length!r}"
    return "a number"


def _describe_materials(case: Case) -> Fingerprint:
    """Describe each distinct material. They are numbered in the order of their first cells."""
    keys = (*case.law.matrix_keys, "expansion")
    cells_by_material: dict[tuple[int, tuple[tuple[str, str], ...]], list[IndexArray]] = {}
    for region in sorted(case.regions, key=lambda region: region.cells.min()):
        material_index = int(case.material_index[region.cells[0]])
        material = (material_index, region.expression_texts(keys))
        cells_by_material.setdefault(material, []).append(region.cells)

    fingerprint = {}
    for number, (material, cells) in enumerate(cells_by_material.items(), start=1):
        _, texts = material
        fingerprint[f"#cells of material {number}"] = hash_array(np.sort(np.concatenate(cells)))
        for key, text in texts:
            fingerprint[f"{key} of material {number}"] = text
    return fingerprint


def _describe_supports(case: Case) -> Fingerprint:
    """Describe which vertices have each kind of support."""
    vertices_by_kind: dict[str, list[IndexArray]] = {}
    for boundary in case.named_boundaries:
        for kind in _support_kinds(case.law, boundary):
            vertices_by_kind.setdefault(kind, []).append(boundary.simplices.ravel())

    fingerprint = {}
    for kind, vertex_arrays in vertices_by_kind.items():
        vertices = np.unique(np.concatenate(vertex_arrays))
        fingerprint[f"number of vertices with {kind}"] = str(len(vertices))
        fingerprint[f"#vertices with {kind}"] = hash_array(vertices)
    return fingerprint


def _support_kinds(law: Law, boundary: Subdomain) -> list[str]:
    """Name the ways in which a boundary changes the matrix: its constraints, and its convection."""
    expressions = boundary.expressions
    fixed_components = law.dirichlet_components(expressions)
    # "held" means a Dirichlet condition. Model files store the word.
    kinds = [f"{law.components[component]} held" for component in fixed_components]
    kinds += [key for key in (ROLLER, JUMP, PERIODIC) if key in expressions]
    kinds += [f"transfer {transfer.text}" for transfer in expressions.get("transfer", ())]
    return kinds


def describe_differences(stored: Fingerprint, current: Fingerprint) -> str:
    """Put the first few differences between two fingerprints into words. If none, give ""."""
    changes = []
    for name in stored | current:
        old_text = stored.get(name)
        new_text = current.get(name)
        if _entries_match(name, old_text, new_text):
            continue
        if not name.startswith("#"):
            changes.append(f"{name} was {_shown(old_text)} and is now {_shown(new_text)}")
        elif old_text and new_text:
            changes.append(f"the mesh's {name.removeprefix('#')} differ")
    return join_names(changes[:_MAX_LISTED_CHANGES]) if changes else ""


def _shown(text: str | None) -> str:
    return f"{text or 'not given'!s:.80}"


def _entries_match(name: str, old_text: str | None, new_text: str | None) -> bool:
    """Compare one entry: checksums of positions to a tolerance, and any other exactly."""
    if old_text == new_text:
        return True
    if name not in (_VERTEX_POSITIONS, _MIDSIDE_POSITIONS):
        return False
    try:
        old_checksums = np.array(str(old_text).split(), dtype=float)
        new_checksums = np.array(str(new_text).split(), dtype=float)
        extent = new_checksums[0]  # `_format_checksums` writes it first.
        tolerance = POSITION_TOLERANCE * extent
        return bool(np.allclose(old_checksums, new_checksums, rtol=1e-13, atol=tolerance))
    except ValueError:  # One of them is missing or "none", or their lengths differ.
        return False
