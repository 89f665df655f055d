"""HINTS, the hybrid iterative solver of Zhang et al., for meshes in the plane.

It takes damped Jacobi steps, which remove the rough part of the error. Every so often it takes a
step by a DeepONet instead, which estimates the smooth part from the residual. A DeepONet has two
networks. Its *trunk* maps a position to the values of some basis functions, and its *branch* maps
an image of the residual to their coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.spatial import KDTree
from torch import Tensor, nn

from reference_solvers.arrays import BoolArray, FloatArray, SparseMatrix
from reference_solvers.linear_solvers import factorise

# The pixels along each side of the branch network's image.
IMAGE_SIZE = 31
# The channels after each of its convolutions, which together shrink the image to 3 by 3 pixels.
CONVOLUTION_CHANNELS = (40, 60, 100)
CONVOLVED_PIXELS = 3 * 3
# The width of every dense layer, and so the number of basis functions.
LAYER_WIDTH = 80
# A pixel averages the vertices within this many times the spacing of the pixels or the vertices.
AVERAGING_RADIUS = 1.2

JACOBI_DAMPING = 4 / 5
# An iteration whose relative residual passes this has diverged.
DIVERGED_RESIDUAL = 1e12

# The range of the training residuals' correlation lengths, as fractions of the domain. Residuals
# grow smoother as Jacobi's method runs.
CORRELATION_LENGTHS = (0.05, 0.3)
# Their noise has this many pixels across the domain. It is periodic on twice that.
NOISE_PIXELS = 32
# Each step of training draws this many samples.
BATCH_SIZE = 32
# Each step of training also draws this many vertices.
VERTICES_PER_STEP = 400
PEAK_LEARNING_RATE = 3e-3


@dataclass(frozen=True)
class HintsResult:
    """The last iterate, and the relative residual before each step and after the last."""

    values: FloatArray
    residuals: list[float]


class DeepONet(nn.Module):
    """A DeepONet with the sizes that the appendix of the NHCS paper gives."""

    def __init__(self, channel_count: int, component_count: int) -> None:
        super().__init__()
        convolutions: list[nn.Module] = []
        for inputs, outputs in pairwise((channel_count, *CONVOLUTION_CHANNELS)):
            convolutions += [nn.Conv2d(inputs, outputs, kernel_size=3, stride=2), nn.ReLU()]
        flat_size = CONVOLUTION_CHANNELS[-1] * CONVOLVED_PIXELS
        branch_widths = (flat_size, LAYER_WIDTH, LAYER_WIDTH, LAYER_WIDTH * component_count)
        self.branch = nn.Sequential(
            *convolutions, nn.Flatten(), _make_perceptron(branch_widths, nn.ReLU)
        )
        self.trunk = _make_perceptron((2, LAYER_WIDTH, LAYER_WIDTH, LAYER_WIDTH), nn.Tanh)
        # Features that already vary across the domain save thousands of training steps.
        first_layer = self.trunk[0]
        assert isinstance(first_layer, nn.Linear)
        with torch.no_grad():
            first_layer.weight.mul_(4)
            first_layer.bias.mul_(2)

    def forward(self, images: Tensor, basis: Tensor) -> Tensor:
        """Return the fields for some images, with the shape (batch, points, components).

        Parameters
        ----------
        images : (batch, channels, IMAGE_SIZE, IMAGE_SIZE)
        basis : (points, LAYER_WIDTH)
            The output of the trunk at the points.
        """
        coefficients = self.branch(images).view(len(images), -1, LAYER_WIDTH)
        return (coefficients @ basis.T).transpose(1, 2)


def _make_perceptron(widths: Sequence[int], activation: type[nn.Module]) -> nn.Sequential:
    """Make dense layers of these widths, with an activation after each but the last."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


class Hints(nn.Module):
    """The HINTS solver for a family of matrices on the free degrees of freedom of one mesh.

    Parameters
    ----------
    points : (vertices, 2)
        The positions of the vertices.
    free_dofs : (vertices, components) bool
        Whether each degree of freedom is free.
    feature_count
        How many numbers, such as a ratio of moduli, tell the family's matrices apart.
    seed
        Seeds the initial weights and the training data.
    """

    def __init__(
        self, points: FloatArray, free_dofs: BoolArray, feature_count: int, seed: int = 0
    ) -> None:
        super().__init__()
        self._free_dofs = free_dofs
        self._random = np.random.default_rng(seed)
        # The vertices, moved and scaled to fill the unit square.
        self._unit_points = (points - points.min(axis=0)) / np.ptp(points, axis=0)
        self._trunk_inputs = torch.tensor(2 * self._unit_points - 1, dtype=torch.float32)
        self._pixel_averaging = _make_pixel_averaging(self._unit_points)
        component_count = free_dofs.shape[1]
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self._net = DeepONet(component_count + feature_count, component_count)
        # Training sets these: the trunk's output at each vertex, and the scale of the targets.
        self._basis = nn.Buffer(torch.zeros(len(points), LAYER_WIDTH))
        self._gain = nn.Buffer(torch.ones(()))

    def fit(
        self, systems: Sequence[tuple[SparseMatrix, Sequence[float]]], samples: int, steps: int
    ) -> list[float]:
        """Train the network on Gaussian random residuals, and return the loss of each step.

        Parameters
        ----------
        systems
            Pairs of a matrix and its features, which take turns in solving for the samples.
        samples
            The number of residuals.
        steps
            The number of Adam steps.
        """
        images, solutions = self._make_training_data(systems, samples)
        self._gain.fill_(float(solutions.std()))
        inputs = torch.tensor(images, dtype=torch.float32)
        targets = torch.tensor(solutions) / self._gain
        free_dofs = torch.tensor(self._free_dofs)
        optimiser = torch.optim.Adam(self._net.parameters(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, max_lr=PEAK_LEARNING_RATE, total_steps=steps
        )
        losses = []
        for _ in range(steps):
            batch = torch.tensor(self._random.integers(0, samples, BATCH_SIZE))
            vertices = torch.tensor(self._random.integers(0, len(free_dofs), VERTICES_PER_STEP))
            batch_targets = targets[batch][:, vertices]
            predictions = self._net(inputs[batch], self._net.trunk(self._trunk_inputs[vertices]))
            errors = torch.where(free_dofs[vertices], predictions, 0.0) - batch_targets
            relative_squares = errors.square().sum((1, 2)) / batch_targets.square().sum((1, 2))
            loss = relative_squares.sqrt().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        self._basis.copy_(self._net.trunk(self._trunk_inputs).detach())
        return losses

    def solve(
        self,
        matrix: SparseMatrix,
        b: FloatArray,
        features: Sequence[float],
        period: int,
        max_iterations: int,
        tolerance: float,
        start_with_network: bool = False,
    ) -> HintsResult:
        """Iterate on A u = b from zero, until the relative residual is within the tolerance.

        Every `period`-th step is the network's, and with `start_with_network` the first is too.
        The iteration also ends, without an error, if it diverges or reaches `max_iterations`.
        """
        jacobi_weights = _choose_jacobi_weights(matrix)
        b_norm = np.linalg.norm(b)
        u = np.zeros_like(b)
        residual = b
        relative_residuals = [1.0]
        for step in range(1, max_iterations + 1):
            if step % period == 0 or (start_with_network and step == 1):
                u += self._estimate_error(residual, features)
            else:
                u += jacobi_weights * residual
            residual = b - matrix @ u
            relative_residuals.append(float(np.linalg.norm(residual) / b_norm))
            if not tolerance < relative_residuals[-1] < DIVERGED_RESIDUAL:
                break
        return HintsResult(u, relative_residuals)

    @torch.no_grad()
    def _estimate_error(self, residual: FloatArray, features: Sequence[float]) -> FloatArray:
        """Return the network's estimate of the error that leaves this residual."""
        image, scale = self._make_image(residual, features)
        estimate = self._net(torch.tensor(image[None], dtype=torch.float32), self._basis)[0].numpy()
        free_values = np.asarray(estimate[self._free_dofs], dtype=np.float64)
        return free_values * (scale * self._gain.item())

    def _make_image(
        self, residual: FloatArray, features: Sequence[float]
    ) -> tuple[FloatArray, float]:
        """Make the input of the branch network, and return it with the residual's scale.

        Its first channels are the residual's components, divided by their root mean square, which
        is that scale. Each feature then has a constant channel.
        """
        field = np.zeros(self._free_dofs.shape)
        field[self._free_dofs] = residual
        channels = (self._pixel_averaging @ field).T.reshape(-1, IMAGE_SIZE, IMAGE_SIZE)
        scale = float(np.sqrt(np.mean(channels**2))) + 1e-300
        feature_channels = np.multiply.outer(features, np.ones((IMAGE_SIZE, IMAGE_SIZE)))
        return np.concatenate([channels / scale, feature_channels]), scale

    def _make_training_data(
        self, systems: Sequence[tuple[SparseMatrix, Sequence[float]]], sample_count: int
    ) -> tuple[FloatArray, FloatArray]:
        """Return the images of some random residuals, and the solutions on the images' scales."""
        inverses = [(factorise(matrix), features) for matrix, features in systems]
        images = []
        solutions = np.zeros((sample_count, *self._free_dofs.shape), np.float32)
        for sample in range(sample_count):
            inverse, features = inverses[sample % len(inverses)]
            residual = self._draw_residual()
            image, scale = self._make_image(residual, features)
            images.append(image)
            solutions[sample, self._free_dofs] = inverse(residual) / scale
        return np.array(images), solutions

    def _draw_residual(self) -> FloatArray:
        """Draw a Gaussian random field on the free degrees of freedom, by blurring white noise."""
        correlation_length = np.exp(self._random.uniform(*np.log(CORRELATION_LENGTHS)))
        component_count = self._free_dofs.shape[1]
        noise = self._random.standard_normal((component_count, 2 * NOISE_PIXELS, 2 * NOISE_PIXELS))
        sigma = NOISE_PIXELS * correlation_length / np.sqrt(2)
        spectrum = ndimage.fourier_gaussian(np.fft.fft2(noise), (0, sigma, sigma))
        pixel_coordinates = NOISE_PIXELS * self._unit_points.T
        components = [
            ndimage.map_coordinates(blurred, pixel_coordinates, order=1)
            for blurred in np.fft.ifft2(spectrum).real
        ]
        return np.column_stack(components)[self._free_dofs]


def _make_pixel_averaging(unit_points: FloatArray) -> SparseMatrix:
    """Make the matrix that takes values at points of the unit square to the pixels of an image.

    Each pixel is a mean of the points near it, with weights that fall linearly with distance. The
    image fades to zero where a pixel has few points near it, as in a hole.
    """
    ticks = np.linspace(0, 1, IMAGE_SIZE)
    pixels = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    radius = AVERAGING_RADIUS * max(1 / (IMAGE_SIZE - 1), len(unit_points) ** -0.5)
    pairs = KDTree(pixels).sparse_distance_matrix(
        KDTree(unit_points), radius, output_type="ndarray"
    )
    weights = sparse.csr_array(
        (radius - pairs["v"], (pairs["i"], pairs["j"])), shape=(len(pixels), len(unit_points))
    )
    return sparse.diags_array(1 / np.maximum(weights.sum(axis=1), radius / 2)) @ weights


def _choose_jacobi_weights(matrix: SparseMatrix) -> FloatArray:
    """Return ω over the diagonal, with ω low enough for Gershgorin's bound on convergence."""
    diagonal = matrix.diagonal()
    eigenvalue_bound = (abs(matrix).sum(axis=1) / diagonal).max()
    return np.asarray(min(JACOBI_DAMPING, 2 / eigenvalue_bound) / diagonal)
