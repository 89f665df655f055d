"""Model files: safetensors, with everything that is no tensor as versioned JSON in its metadata."""

import hashlib
from dataclasses import fields
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from nhcs_fem.learning.geometry.model_geometry import (
    LAYERS,
    SCANNER,
    Conditioning,
    FixedSteps,
    ModelGeometry,
    Weights,
)
from nhcs_fem.learning.geometry.raster import MAX_PIXELS, Grid
from nhcs_fem.learning.out_of_distribution.distribution import TrainingDistribution
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.runtime.encoder import scanner_shapes
from nhcs_fem.learning.runtime.readout import (
    MaterialDescriptors,
    ReadoutWeights,
    sorted_corner_points,
)
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path, check_readable

# Version 2 is the same, without stars that depend on the query; and version 1 without full stars or a read-out too.
FORMAT, VERSION = "nhcs-fem model", 3
MAX_BYTES = 4 * 2**30
READOUT = "readout_"
STORED = {
    "corner_points": "corners",
    "curved_facet_cells": "crest_cells",
    "curved_facet_points": "crest_gauges",
    "patch_starts": "starts",
    "patch_cells": "cells",
    "matrices": "maps",
    "feature_map": "traits",
    "error_scale": "doubt",
    "radial_basis": "bumps",
}


class _Header(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    problem: dict[str, str]
    fixed_steps: FixedSteps | None
    grid: Grid | None
    guards: TrainingDistribution
    report: Report
    tailoring: Conditioning | None = None


def _checksum(header: str, tensors: dict[str, Array]) -> str:
    total = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        total.update(tensors[name].tobytes())
    return total.hexdigest()


def _tensors(learned: TrainedState) -> dict[str, Array]:
    readout = vars(learned.readout) if learned.readout else {}
    named = learned.weights.arrays() | {
        READOUT + STORED[name]: array for name, array in readout.items()
    }
    return {name: np.ascontiguousarray(array) for name, array in named.items()}


def write(path: PathLike, learned: TrainedState) -> None:
    """Write a model in the current version."""
    path, tensors = check_output_path(path), _tensors(learned)
    header = _Header(
        problem=learned.fingerprint,
        fixed_steps=learned.fixed_steps,
        grid=learned.grid,
        guards=learned.training_distribution,
        report=learned.report,
        tailoring=learned.tailoring,
    ).model_dump_json()
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "header": header,
        "sha256": _checksum(header, tensors),
    }
    with atomic_write(path) as scratch:
        scratch.write_bytes(save(tensors, metadata))


def read(path: PathLike) -> TrainedState:
    """Read a model, refusing a damaged file. Whether its tensors fit a mesh is for `fits` to say."""
    path, damaged = Path(path), f"{Path(path).name} is damaged"
    check_readable(path, MAX_BYTES)
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(f"{path.name} is a safetensors file, but no model of nhcs-fem.")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(
            f"{path.name} is not a whole safetensors file ({error}). Train the model again."
        ) from error
    if metadata.get("version") not in ("1", "2", str(VERSION)):
        raise InputError(
            f"{path.name} has format version {metadata.get('version')}; this release reads {VERSION}. Upgrade nhcs-fem."
        )
    if metadata.get("sha256") != _checksum(metadata.get("header", ""), tensors):
        raise InputError(f"{damaged}: its checksum does not match. Train the model again.")
    try:
        header = _Header.model_validate_json(metadata.get("header", ""))
    except ValidationError as error:
        raise InputError(f"{damaged}: {error.errors()[0]['msg']}.") from error
    try:
        names = [
            item.name
            for item in fields(Weights)
            if item.name not in ("layers", "stars", "slopes", "scanner")
        ]
        layers = tuple(
            (tensors[f"kernels_{i}"], tensors[f"bias_{i}"])
            for i in range(LAYERS)
            if "bias_0" in tensors
        )
        scanner = {
            name.removeprefix(SCANNER): array
            for name, array in tensors.items()
            if name.startswith(SCANNER)
        }
        weights = Weights(
            **{name: tensors[name] for name in names},
            layers=layers,
            stars=tensors.get("stars"),
            slopes=tensors.get("slopes"),
            scanner=scanner,
        )
        readout = None
        if "stars" in tensors:
            tensors.setdefault(
                READOUT + "bumps", np.empty((0, tensors[READOUT + "traits"].shape[-1] + 1))
            )  # version 2
            readout = ReadoutWeights(
                **{
                    item.name: tensors[READOUT + STORED[item.name]]
                    for item in fields(ReadoutWeights)
                }
            )
    except KeyError as error:
        raise InputError(f"{damaged}: it lacks the tensor {error}.") from error
    return TrainedState(
        header.problem,
        header.fixed_steps,
        header.grid,
        weights,
        readout,
        header.guards,
        header.report,
        header.tailoring,
    )


def fits(learned: TrainedState, structure: ModelGeometry) -> bool:
    """Whether every shape and index is right for the mesh, since kernels do not check them."""
    shapes = {
        name: (array.shape, array.dtype) for name, array in structure.untrained().arrays().items()
    }
    widths, dimension, grid = structure.layer_widths, structure.mesh.dimension, learned.grid
    for i in range(LAYERS if learned.weights.layers and structure.grid else 0):
        shapes[f"kernels_{i}"] = (widths[i + 1], widths[i], *[3] * dimension), np.dtype(np.float32)
        shapes[f"bias_{i}"] = (widths[i + 1],), np.dtype(np.float32)
    if lens := learned.tailoring and learned.tailoring.lens:
        if not lens.is_valid_for(dimension):
            return False
        own = scanner_shapes(structure) if learned.weights.scanner else {}
        shapes |= {SCANNER + name: (shape, np.dtype(np.float32)) for name, shape in own.items()}
    return (
        {name: (array.shape, array.dtype) for name, array in learned.weights.arrays().items()}
        == shapes
        and all(np.isfinite(array).all() for array in _tensors(learned).values())
        and (
            not grid
            or (
                len(grid.shape) == dimension
                and min(grid.shape) > 1
                and np.prod(grid.shape, dtype=float) <= MAX_PIXELS
            )
        )
        and (not learned.readout or _readout_fits(learned.readout, structure))
    )


def _readout_fits(readout: ReadoutWeights, structure: ModelGeometry) -> bool:
    d, cells, strains = structure.discretisation, len(structure.mesh.cells), len(structure.modes)
    gauges, entries, crests = (
        readout.patch_starts.size - 1,
        readout.patch_cells.size,
        readout.curved_facet_cells.size,
    )
    own, traits = sorted_corner_points(d), readout.feature_map.size // MaterialDescriptors(d).count
    expected = {  # shape, type, and for indices their bound
        "corners": (own.shape, np.int64, own.max() + 1),
        "crest_cells": ((crests,), np.int64, cells),
        "crest_gauges": ((crests, 3 * d.mesh.dimension - 3), np.int64, gauges),
        "starts": (
            (max(own.max(), readout.curved_facet_points.max(initial=0)) + 2,),
            np.int64,
            entries + 1,
        ),
        "cells": ((entries,), np.int32, cells),
        "maps": (
            (
                entries,
                strains,
                strains
                * (1 + traits + len(readout.radial_basis) + structure.shape_parameter_count),
            ),
            np.float32,
            None,
        ),
        "traits": ((MaterialDescriptors(d).count, traits), np.float64, None),
        "bumps": ((len(readout.radial_basis), traits + 1), np.float64, None),
        "doubt": ((cells,), np.float64, None),
    }
    return all(
        (array.shape, array.dtype) == expected[name][:2]
        and (expected[name][2] is None or ((array >= 0) & (array < expected[name][2])).all())
        for name, array in ((STORED[k], v) for k, v in vars(readout).items())
    )
