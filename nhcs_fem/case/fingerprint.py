"""Describing a problem so that a stored model or sweep can tell whether it is the same one."""

import hashlib
from collections.abc import Iterable

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Parameter
from nhcs_fem.case.subdomains import MOVE
from nhcs_fem.mesh.mesh import FileGeometry
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.physics.law import JUMP, PERIODIC, ROLLER
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import join_names

SAME_PLACE = 1e-9  # of the mesh's extent: forgives saving it again as text
_CHECKSUMS = 4
_VERTEX_POSITIONS = "#positions of the vertices"
_MIDSIDE_POSITIONS = (
    "#mid-side nodes"  # Files of earlier releases lack this, and are not checked for it.
)


def hash_array(array: Array) -> str:
    """A short hash of whole numbers or of bytes."""
    data = array.astype("<i8") if array.dtype.kind == "i" else array
    return hashlib.sha256(np.ascontiguousarray(data).tobytes()).hexdigest()[:16]


def _shape(case: Case) -> dict[str, str]:
    mesh = (case.unmoved or case).mesh
    # Weighted means of the coordinates move when any vertex does, but not with rounding, as a hash would.
    weights = np.cos(
        np.outer(np.arange(1, _CHECKSUMS + 1), np.arange(len(mesh.points))) * np.sqrt(2)
    )
    places = [
        np.ptp(mesh.points, axis=0).max(),
        *(np.einsum("cv,va->ca", weights, mesh.points).ravel() / np.sqrt(len(mesh.points))),
    ]
    moves = {}
    for number, part in enumerate(case.moves, start=1):
        moves[f"move {number}"] = ", ".join(formula.text for formula in part.expressions[MOVE])
        moves[f"#vertices of move {number}"] = hash_array(np.unique(part.simplices))
    return (
        case.law.settings
        | moves
        | {
            "number of vertices": str(len(mesh.points)),
            "number of cells": str(len(mesh.cells)),
            "#cells": hash_array(np.sort(mesh.cells, axis=1)),
            _VERTEX_POSITIONS: " ".join(repr(float(value)) for value in places),
        }
        | _midside_nodes(case)
    )


def _midside_nodes(case: Case) -> dict[str, str]:
    """Describe the offsets of the file's mid-side nodes by checksums, as the vertices are described."""
    mesh = case.unrefined_mesh or case.mesh
    if not case.resolution.curved:
        return {}
    offsets = mesh.true_shape.midside_offsets if isinstance(mesh.true_shape, FileGeometry) else None
    if offsets is None:
        return {_MIDSIDE_POSITIONS: "none"}
    weights = np.cos(np.outer(np.arange(1, _CHECKSUMS + 1), offsets.edges @ np.sqrt([2, 3])))
    checksums = (weights @ offsets.values).ravel() / np.sqrt(len(offsets.values))
    extent = np.ptp(mesh.points, axis=0).max()
    return {_MIDSIDE_POSITIONS: " ".join(repr(float(value)) for value in (extent, *checksums))}


def without_positions(facts: dict[str, str]) -> dict[str, str]:
    """Blank what changes with the rounding of the coordinates, so that the rest can be hashed."""
    return {key: value for key, value in facts.items() if key != _MIDSIDE_POSITIONS} | {
        _VERTEX_POSITIONS: ""
    }


def _parameters(case: Case, names: Iterable[str]) -> dict[str, str]:
    def kind(p: Parameter) -> str:
        if p.is_image:
            return "an image of labels" if p.has_labels else "an image"
        return f"a field of length {p.correlation_length!r}" if p.correlation_length else "a number"

    return {f"parameter {name}": kind(case.parameters[name]) for name in names}


def case_fingerprint(case: Case, include_mass: bool = False) -> dict[str, str]:
    """Everything that the answers depend on, except the parameters' ranges and defaults, by name.

    A steady case's `mass` counts only if that is asked for.
    """
    facts, law = _shape(case) | _parameters(case, case.parameters), case.law
    facts |= (case.time.fingerprint if case.time else {}) | (
        {"law": law.kind} if isinstance(law, Hyperelastic) else {}
    )
    facts |= {
        key: ", ".join(e.text for e in values)
        for key, values in case.initial_conditions.items()
        if case.is_incremental
    }
    idle = None if include_mass or case.time else law.mass_key
    for kind, parts in (("region", case.regions), ("boundary", case.named_boundaries)):
        for part in parts:
            table = (
                "[domain]"
                if (kind, part.label) == ("region", "domain")
                else f"[{kind}.{part.label}]"
            )
            chosen = np.unique(part.simplices) if kind == "boundary" else part.cells
            entries = {f"#elements of {table}": hash_array(chosen)} | {
                f"{table} {key}": ", ".join(e.text for e in values)
                for key, values in part.expressions.items()
                if key != idle and (kind == "region" or key not in law.region_keys)
            }
            facts |= {
                key: f"{facts[key]}; {value}" if facts.get(key, value) != value else value
                for key, value in entries.items()
            }
    return facts


def body_fingerprint(case: Case) -> dict[str, str]:
    """The mesh, its supports and its materials, whatever the loads, and whatever the tables are called."""
    law, fields = (
        case.law,
        sorted(name for name in case.body_parameters if case.parameters[name].is_field),
    )
    facts = _shape(case) | _parameters(case, fields)
    materials = dict[tuple[object, tuple[tuple[str, str], ...]], list[Array]]()
    for part in sorted(case.regions, key=lambda part: part.cells.min()):
        own = (
            case.material_index[part.cells[0]],
            part.expression_texts((*law.matrix_keys, "expansion")),
        )
        materials.setdefault(own, []).append(part.cells)
    for number, ((_, texts), cells) in enumerate(materials.items(), start=1):
        facts[f"#cells of material {number}"] = hash_array(np.sort(np.concatenate(cells)))
        facts |= {f"{key} of material {number}": text for key, text in texts}
    ties: dict[str, list[Array]] = {}
    for part in case.named_boundaries:
        kinds = [
            f"{law.components[component]} held"
            for component in law.dirichlet_components(part.expressions)
        ]
        kinds += [key for key in (ROLLER, JUMP, PERIODIC) if key in part.expressions]
        for kind in kinds + [
            f"transfer {formula.text}" for formula in part.expressions.get("transfer", ())
        ]:
            ties.setdefault(kind, []).append(part.simplices.ravel())
    for kind, vertices in ties.items():
        tied = np.unique(np.concatenate(vertices))
        facts |= {
            f"number of vertices with {kind}": str(len(tied)),
            f"#vertices with {kind}": hash_array(tied),
        }
    return facts


def describe_differences(stored: dict[str, str], current: dict[str, str]) -> str:
    """What has changed, in words; nothing if the two describe one problem."""
    changes = []
    for key in stored | current:
        was, now = stored.get(key), current.get(key)
        if was == now or (
            key in (_VERTEX_POSITIONS, _MIDSIDE_POSITIONS) and _same_places(was, now)
        ):
            continue
        if not key.startswith("#"):
            changes.append(
                f"{key} was {was or 'not given'!s:.80} and is now {now or 'not given'!s:.80}"
            )
        elif was and now:
            changes.append(f"the mesh's {key[1:]} differ")
    return join_names(changes[:4]) if changes else ""


def _same_places(was: str | None, now: str | None) -> bool:
    try:
        a, b = (np.array(str(text).split(), dtype=float) for text in (was, now))
        return bool(np.allclose(a, b, rtol=1e-13, atol=SAME_PLACE * b[0]))
    except ValueError:
        return False
