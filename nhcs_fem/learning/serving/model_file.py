"""Model files: safetensors, with everything that is no tensor as versioned JSON in its metadata."""

import hashlib
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from nhcs_fem.analysis.static import Static
from nhcs_fem.case.fingerprint import describe, differences
from nhcs_fem.learning.serving.guards import Guards
from nhcs_fem.learning.serving.raster import MAX_PIXELS, Grid
from nhcs_fem.learning.serving.report import Report
from nhcs_fem.learning.serving.structure import LAYERS, FixedSteps, Structure, Weights
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.files import PathLike, atomic, check_output, check_readable

FORMAT, VERSION = "nhcs-fem model", 1
MAX_BYTES = 4 * 2**30
_STARS = [item.name for item in fields(Weights) if item.name != "layers"]


@dataclass(frozen=True, eq=False)
class Learned:
    """All that a model is."""

    structure: Structure
    weights: Weights
    guards: Guards
    report: Report


class _Header(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    problem: dict[str, str]
    fixed_steps: FixedSteps | None
    grid: Grid | None
    guards: Guards
    report: Report


def _checksum(header: str, tensors: dict[str, Array]) -> str:
    total = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        total.update(tensors[name].tobytes())
    return total.hexdigest()


def write(path: PathLike, learned: Learned) -> None:
    """Write a model in the current version."""
    path, facts = check_output(path), describe(learned.structure.discretisation.case)
    header = _Header(
        problem=facts,
        fixed_steps=learned.structure.fixed_steps,
        grid=learned.structure.grid,
        guards=learned.guards,
        report=learned.report,
    ).model_dump_json()
    tensors = learned.weights.arrays()
    metadata = {"format": FORMAT, "version": str(VERSION), "header": header, "sha256": _checksum(header, tensors)}
    with atomic(path) as scratch:
        scratch.write_bytes(save(tensors, metadata))


def read(path: PathLike, classical: Static) -> Learned:
    """Read a model, refusing a damaged file and one that belongs to another problem."""
    path, damaged = Path(path), f"{Path(path).name} is damaged"
    check_readable(path, MAX_BYTES)
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(f"{path.name} is a safetensors file, but no model of nhcs-fem.")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(f"{path.name} is not a whole safetensors file ({error}). Train the model again.") from error
    if metadata.get("version") != str(VERSION):
        raise InputError(
            f"{path.name} has format version {metadata.get('version')}; this release reads {VERSION}. Upgrade nhcs-fem."
        )
    if metadata.get("sha256") != _checksum(metadata.get("header", ""), tensors):
        raise InputError(f"{damaged}: its checksum does not match. Train the model again.")
    try:
        header = _Header.model_validate_json(metadata.get("header", ""))
    except ValidationError as error:
        raise InputError(f"{damaged}: {error.errors()[0]['msg']}.") from error
    if changes := differences(header.problem, describe(classical.discretisation.case)):
        raise InputError(f"{path.name} was trained on another problem: {changes}. Train a model for this one.")
    structure = Structure(classical, header.fixed_steps, header.grid)
    expected = _shapes(structure, corrector=len(tensors) > len(_STARS))
    if {name: (t.shape, t.dtype) for name, t in tensors.items()} != expected or not all(
        np.isfinite(t).all() for t in tensors.values()
    ):
        raise InputError(f"{damaged}: its tensors do not fit the mesh.")
    if header.grid and not (
        len(header.grid.shape) == structure.mesh.dimension
        and min(header.grid.shape) > 1
        and np.prod(header.grid.shape, dtype=float) <= MAX_PIXELS
    ):
        raise InputError(f"{damaged}: its raster does not fit the mesh.")
    layers = tuple((tensors[f"kernels_{i}"], tensors[f"bias_{i}"]) for i in range(LAYERS) if f"bias_{i}" in tensors)
    return Learned(
        structure, Weights(**{name: tensors[name] for name in _STARS}, layers=layers), header.guards, header.report
    )


def _shapes(structure: Structure, corrector: bool) -> dict[str, tuple[tuple[int, ...], type]]:
    mesh = structure.mesh
    vertices, edges = (len(mesh.points),), (len(structure.form.tangents),)
    stars = zip(
        _STARS, [vertices, edges, (len(mesh.cells), structure.law.coefficient_count), vertices, edges], strict=True
    )
    shapes: dict[str, tuple[tuple[int, ...], type]] = {name: (shape, np.float64) for name, shape in stars}
    widths = structure.layer_widths
    for i in range(LAYERS if corrector and structure.grid else 0):
        shapes[f"kernels_{i}"] = (widths[i + 1], widths[i], *[3] * mesh.dimension), np.float32
        shapes[f"bias_{i}"] = (widths[i + 1],), np.float32
    return shapes
