"""Superconvergent patch recovery: a quadratic polynomial through the samples of the cells around each vertex."""

import numpy as np
from scipy import sparse

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    StaticSize,
    inline_kernel,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# What a patch's polynomial counts for, against 1 at an inner vertex's own nodes: there, at its other nodes; and for a
# vertex on a rim, whose polynomial is fitted to two rings of cells, at its own.
OUTER, ON_RIM = 1e-3, 1e-6
RIDGE = 1e-9  # settles the terms that too few samples leave open


class Patches:
    """`cells` are the recovery's nodes, corners first, at `x` and perhaps on a `rim`. `shapes` is (samples, nodes).

    Only the `wanted` vertices get a patch. A node that is in none is left at zero.
    """

    def __init__(self, cells: Array, x: Array, shapes: Array, rim: Array, wanted: Array) -> None:
        corners = cells[:, : len(shapes)]
        self._cells, self._x, self._samples = cells, x, np.ascontiguousarray(shapes @ x[cells])
        self._rim, starts = rim, np.arange(len(cells) + 1) * len(shapes)
        of = sparse.csr_array(
            (np.ones(corners.size, bool), corners.ravel(), starts), (len(cells), len(x))
        )
        around = of.T.tocsr()
        # A rim's vertex needs a patch only if one of its cells is in no other.
        needed = np.zeros(len(x), dtype=bool)
        needed[corners[rim[corners].all(axis=1)]] = True
        self._centres = np.flatnonzero((np.diff(around.indptr) > 0) & (needed | ~rim) & wanted)
        patches = (around + sparse.diags_array(needed, dtype=bool) @ around @ of @ around).tocsr()
        self._patches = patches.indptr.astype(np.int64), patches.indices.astype(np.int64)

    def fit(self, values: Array, ends: Array) -> Array:
        """From (cells, samples, components) to (nodes, components). `ends` are each node's two corners."""
        axes, values = self._x.shape[1], np.ascontiguousarray(values)
        sizes = (
            static_size(axes),
            static_size((axes + 1) * (axes + 2) // 2),
            static_size(values.shape[2]),
        )
        arguments = (
            self._centres,
            *self._patches,
            self._rim,
            self._cells,
            ends,
            self._x,
            self._samples,
            values,
            *sizes,
        )
        total, *others = run_threaded(
            _fit, len(self._centres), 40 * values.size, *arguments, OUTER, ON_RIM
        )
        total = sum(others, total)
        return np.asarray(total[:, :-1] / np.maximum(total[:, -1:], ON_RIM))


@inline_kernel
def _terms(
    p: Array, x: Array, at: int, origin: Array, centre: int, scale: Array, axes: StaticSize
) -> None:
    """The monomials of a point, in coordinates in which the patch is round."""
    d, k = len(axes), len(axes) + 1
    p[0] = 1
    for i in range(d):
        total = x[at + i] - origin[centre * d + i]
        for j in range(i):
            total -= scale[i * d + j] * p[1 + j]
        p[1 + i] = total * scale[i * d + i]
    for i in range(d):
        for j in range(i + 1):
            p[k] = p[1 + i] * p[1 + j]
            k += 1


@inline_kernel
def _cholesky(a: Array, order: StaticSize, shift: float) -> None:
    """In place on the lower triangle, leaving the inverses of the diagonal."""
    n = len(order)
    for i in range(n):
        for j in range(i + 1):
            total = a[i * n + j] + (shift if i == j else 0.0)
            for k in range(j):
                total -= a[i * n + k] * a[j * n + k]
            a[i * n + j] = 1 / np.sqrt(max(total, shift)) if i == j else total * a[j * n + j]


@kernel
def _fit(
    start: int,
    stop: int,
    centres: Array,
    starts: Array,
    members: Array,
    rim: Array,
    cells: Array,
    ends: Array,
    nodes: Array,
    samples: Array,
    values: Array,
    axes: StaticSize,
    terms: StaticSize,
    components: StaticSize,
    outer: float,
    on_rim: float,
) -> Array:
    d, t, c, each = len(axes), len(terms), len(components), samples.shape[1]
    result, seen = np.zeros((len(nodes), c + 1)), np.full(len(nodes), -1)
    x, place, given, out = pointer(nodes), pointer(samples), pointer(values), pointer(result)
    scale, p = stack_array(values, axes, axes), stack_array(values, terms)
    normal, fit = stack_array(values, terms, terms), stack_array(values, terms, components)
    for centre in centres[start:stop]:
        patch, spread = members[starts[centre] : starts[centre + 1]], 0.0
        for i in range(d * d):
            scale[i] = 0
        for cell in patch:
            for at in range(cell * each * d, (cell + 1) * each * d, d):
                for i in range(d):
                    for j in range(i + 1):
                        scale[i * d + j] += (place[at + i] - x[centre * d + i]) * (
                            place[at + j] - x[centre * d + j]
                        )
        for i in range(d * d):
            scale[i] /= each * len(patch)
            spread += scale[i] * (i % (d + 1) == 0)
        _cholesky(
            scale, axes, spread * (1e-12 if each > d else 1e3)
        )  # a surface's height is nothing to fit by
        for i in range(t * t):
            normal[i] = 0
        for i in range(t * c):
            fit[i] = 0
        for cell in patch:
            for sample in range(cell * each, (cell + 1) * each):
                _terms(p, place, sample * d, x, centre, scale, axes)
                for i in range(t):
                    for j in range(i + 1):
                        normal[i * t + j] += p[i] * p[j]
                    for j in range(c):
                        fit[i * c + j] += p[i] * (
                            given[sample * c + j] - given[patch[0] * each * c + j]
                        )
        _cholesky(normal, terms, RIDGE * len(patch))
        for i in range(t):
            for j in range(c):
                for k in range(i):
                    fit[i * c + j] -= normal[i * t + k] * fit[k * c + j]
                fit[i * c + j] *= normal[i * t + i]
        for i in range(t - 1, -1, -1):
            for j in range(c):
                for k in range(i + 1, t):
                    fit[i * c + j] -= normal[k * t + i] * fit[k * c + j]
                fit[i * c + j] *= normal[i * t + i]
        for cell in patch:
            for a in range(len(ends)):
                node = cells[cell, a]
                own = centre in (cells[cell, ends[a, 0]], cells[cell, ends[a, 1]])
                if seen[node] != centre and (own or not rim[centre]):
                    seen[node], weight = centre, on_rim if rim[centre] else 1.0 if own else outer
                    _terms(p, x, node * d, x, centre, scale, axes)
                    out[node * (c + 1) + c] += weight
                    for j in range(c):
                        total = given[patch[0] * each * c + j]
                        for i in range(t):
                            total += p[i] * fit[i * c + j]
                        out[node * (c + 1) + j] += weight * total
    return result
