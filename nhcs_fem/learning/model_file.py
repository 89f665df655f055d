"""Model files: safetensors, with everything that is not a tensor as JSON in the metadata.

The metadata has the `format`, its `version`, the JSON `header`, and a `sha256` of the header and
the tensors. Nothing is pickled. Every release must open the files of every earlier one, so the
stored names never change. This file maps them to the names in the code.

| version | what it has |
| --- | --- |
| 1 | diagonal Hodge stars |
| 2 | full stars and the stress read-out too |
| 3 | stars that depend on the query too |

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. The
*read-out* is the learned map from the cells' stresses to the stress that a model reports.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from nhcs_fem.learning.geometry.conditioning import Conditioning, ShapeRange
from nhcs_fem.learning.geometry.corrector_layout import LAYER_COUNT
from nhcs_fem.learning.geometry.raster import Grid
from nhcs_fem.learning.geometry.raster_features import RasterSpec
from nhcs_fem.learning.models.conditioned import ConditionedModel
from nhcs_fem.learning.models.diagonal import DiagonalModel
from nhcs_fem.learning.models.full import FullModel
from nhcs_fem.learning.models.paper import PaperModel
from nhcs_fem.learning.models.protocol import ModelType
from nhcs_fem.learning.out_of_distribution.distribution import TrainingDistribution
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.runtime.fixed_steps import FixedSteps
from nhcs_fem.learning.runtime.readout import ReadoutWeights
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.learning.weights import ENCODER_PREFIX, ConvolutionWeights, Weights
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, atomic_write, check_output_path, check_readable

FORMAT = "nhcs-fem model"
VERSION = 3
READABLE_VERSIONS = ("1", "2", "3")
MAX_BYTES = 4 * 2**30

# The stored name of each field of `ReadoutWeights`.
READOUT_TENSORS = {
    "corner_points": "readout_corners",
    "curved_facet_cells": "readout_crest_cells",
    "curved_facet_points": "readout_crest_gauges",
    "patch_starts": "readout_starts",
    "patch_cells": "readout_cells",
    "matrices": "readout_maps",
    "feature_map": "readout_traits",
    "error_scale": "readout_doubt",
    "radial_basis": "readout_bumps",
}


class _StoredFixedSteps(BaseModel):
    """`FixedSteps`, under its stored names."""

    jacobi: int
    steps: int
    step_size: float
    length: float


class _StoredConditioning(BaseModel):
    """`Conditioning`, under its stored names."""

    traits: tuple[tuple[str, float, float], ...] = ()
    lens: RasterSpec | None = None


class _Header(BaseModel):
    """The JSON header. The model type follows from which of its optional entries are there."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    problem: dict[str, str]
    fixed_steps: _StoredFixedSteps | None
    grid: Grid | None
    guards: TrainingDistribution
    report: Report
    tailoring: _StoredConditioning | None = None


def write_model_file(path: PathLike, state: TrainedState) -> None:
    """Write a model in the current version. An existing file is replaced only by a whole one."""
    path = check_output_path(path)
    tensors = stored_tensors(state)
    header = _make_header(state).model_dump_json()
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "header": header,
        "sha256": _checksum(header, tensors),
    }
    with atomic_write(path) as temporary_path:
        temporary_path.write_bytes(save(tensors, metadata))


def stored_tensors(state: TrainedState) -> dict[str, Array]:
    """Return each of a model's arrays, under its stored name."""
    arrays: dict[str, Array] = state.weights.arrays()
    if state.readout:
        arrays |= {
            stored: getattr(state.readout, field) for field, stored in READOUT_TENSORS.items()
        }
    return {name: np.ascontiguousarray(array) for name, array in arrays.items()}


def _make_header(state: TrainedState) -> _Header:
    fixed_steps = None
    conditioning = None
    match state.model_type:
        case PaperModel(fixed_steps=settings):
            fixed_steps = _StoredFixedSteps(
                jacobi=settings.jacobi_sweeps,
                steps=settings.steps,
                step_size=settings.step_size,
                length=settings.reference_length,
            )
        case ConditionedModel(conditioning=Conditioning(shape_ranges, raster_spec)):
            conditioning = _StoredConditioning(traits=shape_ranges, lens=raster_spec)
    return _Header(
        problem=state.fingerprint,
        fixed_steps=fixed_steps,
        grid=state.grid,
        guards=state.training_distribution,
        report=state.report,
        tailoring=conditioning,
    )


def _checksum(header: str, tensors: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].tobytes())
    return digest.hexdigest()


def read_model_file(path: PathLike) -> TrainedState:
    """Read a model, and refuse a damaged file. `fits_geometry` says whether it suits a mesh."""
    path = Path(path)
    metadata, tensors = _read_safetensors(path)
    version = metadata.get("version")
    if version not in READABLE_VERSIONS:
        raise InputError(
            f"{path.name} has format version {version}; this release reads {VERSION}. "
            "Upgrade nhcs-fem."
        )
    header_text = metadata.get("header", "")
    if metadata.get("sha256") != _checksum(header_text, tensors):
        raise InputError(
            f"{path.name} is damaged: its checksum does not match. Train the model again."
        )

    try:
        header = _Header.model_validate_json(header_text)
        weights = _read_weights(tensors)
        readout = _read_readout(tensors) if "stars" in tensors else None
    except ValidationError as error:
        raise InputError(f"{path.name} is damaged: {error.errors()[0]['msg']}.") from error
    except KeyError as error:
        raise InputError(f"{path.name} is damaged: it lacks the tensor {error}.") from error
    return TrainedState(
        model_type=_read_model_type(header, weights),
        fingerprint=header.problem,
        grid=header.grid,
        weights=weights,
        readout=readout,
        training_distribution=header.guards,
        report=header.report,
    )


def _read_safetensors(path: Path) -> tuple[dict[str, str], dict[str, Array]]:
    """Return a file's metadata and its tensors."""
    check_readable(path, MAX_BYTES)
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(
                    f"{path.name} is a safetensors file, but it holds no model of nhcs-fem."
                )
            names = file.keys()
            return metadata, {name: file.get_tensor(name) for name in names}
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(
            f"{path.name} is not a whole safetensors file ({error}). Train the model again."
        ) from error


def _read_model_type(header: _Header, weights: Weights) -> ModelType:
    if header.fixed_steps:
        stored = header.fixed_steps
        return PaperModel(FixedSteps(stored.jacobi, stored.steps, stored.step_size, stored.length))
    if header.tailoring:
        shape_ranges = tuple(ShapeRange(*stored) for stored in header.tailoring.traits)
        return ConditionedModel(Conditioning(shape_ranges, header.tailoring.lens))
    if weights.stars is not None:
        return FullModel()
    return DiagonalModel()


def _read_weights(tensors: Mapping[str, Array]) -> Weights:
    corrector_layers: tuple[ConvolutionWeights, ...] = ()
    if "bias_0" in tensors:
        corrector_layers = tuple(
            ConvolutionWeights(tensors[f"kernels_{depth}"], tensors[f"bias_{depth}"])
            for depth in range(LAYER_COUNT)
        )
    encoder_layers = {
        name.removeprefix(ENCODER_PREFIX): array
        for name, array in tensors.items()
        if name.startswith(ENCODER_PREFIX)
    }
    return Weights(
        vertex_scale=tensors["vertex_scale"],
        edge_scale=tensors["edge_scale"],
        stiffening=tensors["stiffening"],
        vertex_mass=tensors["vertex_mass"],
        edge_mass=tensors["edge_mass"],
        corrector_layers=corrector_layers,
        stars=tensors.get("stars"),
        star_slopes=tensors.get("slopes"),
        encoder_layers=encoder_layers,
    )


def _read_readout(tensors: Mapping[str, Array]) -> ReadoutWeights:
    # Version 2 has no radial basis functions, which is the same as having none of them.
    feature_count = tensors[READOUT_TENSORS["feature_map"]].shape[-1]
    tensors = {READOUT_TENSORS["radial_basis"]: np.empty((0, feature_count + 1)), **tensors}
    return ReadoutWeights(**{field: tensors[stored] for field, stored in READOUT_TENSORS.items()})
