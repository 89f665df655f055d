"""The material's CNN without torch. It runs once a query, so the operator stays linear and definite."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.runtime.convolution import Layer, places_in
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    kernel,
    pointer,
    stack_array,
    static_size,
)

WIDTHS = 8, 16, 32  # of the strided convolutions, of which a shallow lens has the last
HIDDEN = 32
HEADS = ("cells", "vertices")


def scanner_shapes(structure: ModelGeometry) -> dict[str, tuple[int, ...]]:
    """Of its weights. A convolution's are (taps, in, out)."""
    sight, law, axes = structure.raster_features, structure.law, structure.mesh.dimension
    widths, shapes = (
        [law.diagonal_term_count, *WIDTHS[-sight.spec.depth :], WIDTHS[-1]],
        dict[str, tuple[int, ...]](),
    )
    for index in range(sight.spec.depth + 1):
        shapes[f"conv_{index}"] = (3 if index else 4) ** axes, widths[index], widths[index + 1]
        shapes[f"conv_{index}_bias"] = (widths[index + 1],)
    reads, outputs = (
        (sight.cell_interpolation, sight.vertex_interpolation),
        (len(law.strain_operator) ** 2, len(law.strain_operator) * law.dofs_per_node),
    )
    for head, levels, own, (outline, _), count in zip(
        HEADS, reads, (1 + axes, axes), sight.shape_descriptors, outputs, strict=True
    ):
        shapes[f"{head}_head"] = sum(widths[level] for level in levels) + own, HIDDEN
        shapes |= {f"{head}_outline": (outline.shape[1], HIDDEN), f"{head}_bias": (HIDDEN,)}
        shapes |= {f"out_{head}": (HIDDEN, count), f"out_{head}_bias": (count,)}
    return shapes


class _Head(NamedTuple):
    reads: list[
        tuple[int, BlockMatrix, Array]
    ]  # a layer, or -1 for the contrasts; where it is read; its weights
    contrasts: BlockMatrix
    bias: Array  # with what each place's outline adds
    outer: Array
    outer_bias: Array


def _single(matrix: SparseMatrix) -> BlockMatrix:
    blocks = BlockMatrix.from_scipy(matrix, 1)
    return BlockMatrix(blocks.pattern, blocks.data.astype(np.float32))


class CompiledScanner:
    """Agrees with `network.Scanner` to float32 rounding."""

    def __init__(self, structure: ModelGeometry, weights: Mapping[str, Array]) -> None:
        sight, self._law, lens = (
            structure.raster_features,
            structure.law,
            structure.raster_features.spec,
        )
        self._layers, self._heads, before = (
            list[tuple[Layer, int]](),
            list[_Head](),
            lens.shape_at_level(0),
        )
        inner = {}  # each level's features are kept inside a rim of zeros, which the next convolution reads
        for index in range(lens.depth + 1):
            counts = lens.shape_at_level(level := min(index + 1, lens.depth))
            padded = tuple(count + 2 for count in counts)
            inner[level] = (
                places_in(padded, counts, 1) + places_in(padded, (2,) * len(counts), 1)[-1]
            )
            sources = places_in(before, counts, 2 - (index == lens.depth))
            taps = places_in(before, (3 if index else 4,) * len(counts), 1)
            layer = Layer(
                sources, taps, inner[level], weights[f"conv_{index}"], weights[f"conv_{index}_bias"]
            )
            self._layers.append((layer, int(np.prod(padded))))
            before = padded
        for head, reads, contrasts, (outline, _) in zip(
            HEADS,
            (sight.cell_interpolation, sight.vertex_interpolation),
            sight.contrast_operators,
            sight.shape_descriptors,
            strict=True,
        ):
            own, rows = [], weights[f"{head}_head"]
            for level, matrix in reads.items():
                moved = sparse.csr_array((matrix.data, inner[level][matrix.indices], matrix.indptr))
                index = level - (level < lens.depth)
                own.append((index, _single(moved), rows[: self._layers[index][0].width]))
                rows = rows[len(own[-1][2]) :]
            own.append((-1, _single(sparse.eye_array(len(outline))), rows))
            bias = (outline @ weights[f"{head}_outline"] + weights[f"{head}_bias"]).astype(
                np.float32
            )
            outer = weights[f"out_{head}"], weights[f"out_{head}_bias"]
            self._heads.append(_Head(own, _single(contrasts), bias, *outer))

    def __call__(self, raster: Array, levels: Array) -> tuple[Array, Array]:
        """As the network's, for one query. Shapes: (cells, strains, strains) and (vertices, components, strains)."""
        features, outputs, strains = [raster], [], len(self._law.strain_operator)
        for layer, places in self._layers:
            features.append(layer(features[-1], np.zeros((places, layer.width), np.float32)))
        for head in self._heads:
            hidden = head.bias.copy()
            contrasts = head.contrasts.apply(levels).reshape(len(hidden), -1)
            for index, read, rows in head.reads:
                given = features[index + 1] if index >= 0 else contrasts
                _gathered(
                    read.pattern.row_starts,
                    read.pattern.columns,
                    read.data,
                    given,
                    rows,
                    hidden,
                    static_size(len(rows)),
                    static_size(HIDDEN),
                )
            outputs.append(np.maximum(hidden, 0, out=hidden) @ head.outer + head.outer_bias)
        return outputs[0].reshape(-1, strains, strains), outputs[1].reshape(
            -1, self._law.dofs_per_node, strains
        )


@kernel
def _gathered(
    starts: Array,
    columns: Array,
    data: Array,
    given: Array,
    rows: Array,
    hidden: Array,
    width: StaticSize,
    lanes: StaticSize,
) -> None:
    """hidden += (a sparse matrix) given rows."""
    w, n, entry, x, row, out = (
        len(width),
        len(lanes),
        pointer(data),
        pointer(given),
        pointer(rows),
        pointer(hidden),
    )
    first, column, read, totals = (
        pointer(starts),
        pointer(columns),
        stack_array(rows, width),
        stack_array(rows, lanes, (0, 0)),
    )
    for place in range(len(hidden)):
        for i in range(w):
            read[i] = 0
        for k in range(first[place], first[place + 1]):
            add_scaled(read, 0, entry[k], x, column[k] * w, width)
        for i in range(2 * n):
            totals[i] = 0
        for i in range(w):
            add_scaled(totals, i % 2 * n, read[i], row, i * n, lanes)
        for i in range(n):
            out[place * n + i] += totals[i] + totals[n + i]
