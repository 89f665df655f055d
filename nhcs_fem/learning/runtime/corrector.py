"""The corrector without torch: the CNN's part of the learned operator L(u) = Δu + CNN(Δu).

Here Δu is the stiffness matrix, built from the learned Hodge stars, times u. A *raster* is a
regular grid of pixels over the mesh.
"""

import math
from collections.abc import Callable

import numpy as np

from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.corrector_layout import HIDDEN_CHANNELS, CorrectorLayout
from nhcs_fem.learning.runtime.convolution import Convolution, flat_indices
from nhcs_fem.learning.runtime.stars import AssembledStars
from nhcs_fem.utils.arrays import TINY, FloatArray

# Maps an iterate (degrees of freedom, batch) to the nodal forces that the corrector adds.
Correction = Callable[[FloatArray], FloatArray]


class CompiledCorrector:
    """The built-in CNN between its two raster maps. It agrees with torch to float32's round-off.

    Only the pixels that the mesh covers are computed. They lie in an image with a border of one
    pixel. That border and the other pixels stay zero, which pads and masks every layer.
    """

    def __init__(self, layout: CorrectorLayout, stars: AssembledStars) -> None:
        self._layout = layout
        self._stars = stars
        raster = layout.raster
        covered = np.flatnonzero(raster.mask)
        self._to_image = raster.to_image[covered]
        self._from_image = raster.from_image[:, covered]

        padded_shape = tuple(count + 2 for count in raster.grid.shape)
        window_starts = flat_indices(padded_shape, raster.grid.shape)[covered]
        taps = flat_indices(padded_shape, (3,) * len(padded_shape))
        self._padded_pixel_count = math.prod(padded_shape)
        self._covered_pixels = window_starts + taps[len(taps) // 2]

        self._layers = []
        layers = stars.weights.corrector_layers
        for depth, (kernels, bias) in enumerate(layers, start=1):
            weights_by_tap = kernels.reshape(*kernels.shape[:2], -1).transpose(2, 1, 0)
            # Every layer writes a whole SIMD register of channels, so the last one is padded.
            padding = (0, HIDDEN_CHANNELS - len(bias))
            convolution = Convolution(
                window_starts,
                taps,
                output_pixels=self._covered_pixels,
                weights=np.pad(weights_by_tap, ((0, 0), (0, 0), padding)),
                bias=np.pad(bias, padding),
                relu=depth < len(layers),
            )
            self._layers.append(convolution)

    def for_batch(self, data: ProblemData) -> Correction:
        """Return the corrector's part of L(u), for a batch of queries."""
        stars = self._stars
        cell_material = data.material[stars.geometry.discretisation.material_index]
        moduli = (cell_material * stars.weights.stiffening[..., None])[:, stars.term_index]

        def stress_of(u: FloatArray) -> FloatArray:
            return np.asarray(moduli * (stars.strain @ u).reshape(moduli.shape))

        if self._layout.corrects_stress:
            return self._stress_correction(stress_of)
        return self._laplacian_correction(stress_of, self._layout.laplacian_scale(data.material))

    def _stress_correction(self, stress_of: Callable[[FloatArray], FloatArray]) -> Correction:
        # The stars' stresses carry the root of the cell's volume, which the CNN must not see.
        root_volumes = np.sqrt(self._stars.geometry.mesh.volumes)[:, None, None]

        def correction(u: FloatArray) -> FloatArray:
            stress_change = root_volumes * self._apply(stress_of(u) / root_volumes)
            return self._nodal_forces(stress_change)

        return correction

    def _laplacian_correction(
        self, stress_of: Callable[[FloatArray], FloatArray], scale: FloatArray
    ) -> Correction:
        discretisation = self._stars.geometry.discretisation
        vertex_masses = self._stars.weights.vertex_mass * discretisation.vertex_volumes
        masses = np.repeat(vertex_masses, discretisation.dofs_per_node)[:, None]
        is_free = discretisation.free_dofs[:, None]
        to_pointwise = is_free * scale / masses
        to_nodal_forces = is_free * masses / scale

        def correction(u: FloatArray) -> FloatArray:
            laplacian = self._nodal_forces(stress_of(u)) * to_pointwise
            change = self._apply(laplacian.reshape(len(vertex_masses), -1, u.shape[1]))
            return np.asarray(change.reshape(u.shape) * to_nodal_forces)

        return correction

    def _nodal_forces(self, stress: FloatArray) -> FloatArray:
        return np.asarray(self._stars.divergence @ stress.reshape(-1, stress.shape[2]))

    def _apply(self, values: FloatArray) -> FloatArray:
        """Rasterise, convolve and read back. Both shapes are (points, channels, batch)."""
        point_count, channel_count, batch_size = values.shape
        image = self._to_image @ values.reshape(point_count, -1)
        image = image.reshape(-1, channel_count, batch_size)
        if self._layout.is_scale_free:
            image = self._convolve_scale_free(image)
        else:
            image = self._convolve(image)
        return np.asarray(self._from_image @ image.reshape(len(image), -1)).reshape(values.shape)

    def _convolve_scale_free(self, image: FloatArray) -> FloatArray:
        """Return s (CNN(x / s) − CNN(−x / s)) / 2, where s is the root mean square of x."""
        pixel_count, channel_count, batch_size = image.shape
        sum_of_squares = np.einsum("pcb,pcb->b", image, image)
        scale = np.sqrt(sum_of_squares / (pixel_count * channel_count) + TINY)
        outputs = self._convolve(np.concatenate([image / scale, -image / scale], axis=2))
        return np.asarray((outputs[..., :batch_size] - outputs[..., batch_size:]) * (scale / 2))

    def _convolve(self, image: FloatArray) -> FloatArray:
        """Apply the layers to the covered pixels. Both shapes are (pixels, channels, batch)."""
        _, channel_count, batch_size = image.shape
        buffer_shape = (batch_size, self._padded_pixel_count, HIDDEN_CHANNELS)
        inputs = np.zeros(buffer_shape, np.float32)
        outputs = np.zeros(buffer_shape, np.float32)
        inputs[:, self._covered_pixels, :channel_count] = image.transpose(2, 0, 1)
        for layer in self._layers:
            for query_input, query_output in zip(inputs, outputs, strict=True):
                layer(query_input, query_output)
            inputs, outputs = outputs, inputs
        result = inputs[:, self._covered_pixels, :channel_count]
        return result.transpose(1, 2, 0).astype(np.float64)
