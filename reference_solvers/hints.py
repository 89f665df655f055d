"""HINTS (Zhang et al.): damped Jacobi, with a DeepONet step on the residual every so often. For flat meshes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.spatial import KDTree
from torch import Tensor, nn

from reference_solvers.linear_solvers import factorise

PIXELS = 31  # along each side of the branch net's grid
WIDTH = 80
DAMPING = 4 / 5
LENGTHS = (
    0.05,
    0.3,
)  # of the training fields, as shares of the domain: residuals grow smoother as Jacobi runs
BATCH, TRUNK_POINTS = 32, 400  # drawn for each step of training


@dataclass(frozen=True)
class HintsResult:
    """An iterate, and the relative residual before each step and after the last."""

    values: NDArray[Any]
    residuals: list[float]


def _dense(widths: Sequence[int], activation: type[nn.Module]) -> nn.Sequential:
    return nn.Sequential(
        *[layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), activation())][:-1]
    )


class DeepONet(nn.Module):
    """The sizes are those of the NHCS paper's appendix."""

    def __init__(self, channels: int, components: int) -> None:
        super().__init__()
        convolutions = [
            layer
            for a, b in pairwise((channels, 40, 60, 100))
            for layer in (nn.Conv2d(a, b, 3, 2), nn.ReLU())
        ]
        self.branch = nn.Sequential(
            *convolutions, nn.Flatten(), _dense((900, WIDTH, WIDTH, WIDTH * components), nn.ReLU)
        )
        self.trunk = _dense((2, WIDTH, WIDTH, WIDTH), nn.Tanh)
        with (
            torch.no_grad()
        ):  # features that already vary across the domain save thousands of steps
            first: Any = self.trunk[0]
            first.weight *= 4
            first.bias *= 2

    def forward(self, images: Tensor, basis: Tensor) -> Tensor:
        """From (batch, channels, PIXELS, PIXELS) and the trunk's output to (batch, points, components)."""
        return (self.branch(images).view(len(images), -1, WIDTH) @ basis.T).transpose(1, 2)


class Hints(nn.Module):
    """For matrices on the unknowns that are `free` (vertices, components), told apart by a few `features`."""

    def __init__(
        self, points: NDArray[Any], free_dofs: NDArray[Any], feature_count: int, seed: int = 0
    ) -> None:
        super().__init__()
        self._free, self._random = free_dofs, np.random.default_rng(seed)
        self._places = (points - points.min(axis=0)) / np.ptp(points, axis=0)
        pixels = np.stack(
            np.meshgrid(*[np.linspace(0, 1, PIXELS)] * 2, indexing="ij"), axis=-1
        ).reshape(-1, 2)
        reach = 1.2 * max(1 / (PIXELS - 1), len(points) ** -0.5)
        near = KDTree(pixels).sparse_distance_matrix(
            KDTree(self._places), reach, output_type="ndarray"
        )
        tents = sparse.csr_array(
            (reach - near["v"], (near["i"], near["j"])), (len(pixels), len(points))
        )
        self._to_grid = sparse.diags_array(1 / np.maximum(tents.sum(axis=1), reach / 2)) @ tents
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self._net = DeepONet(free_dofs.shape[1] + feature_count, free_dofs.shape[1])
        self._centred = torch.tensor(2 * self._places - 1, dtype=torch.float32)
        self._basis, self._gain = (
            nn.Buffer(torch.zeros(len(points), WIDTH)),
            nn.Buffer(torch.ones(())),
        )

    def _image(
        self, residual: NDArray[Any], features: Sequence[float]
    ) -> tuple[NDArray[Any], float]:
        """The residual on the branch grid over its RMS, with the features as constant channels; and that RMS."""
        field = np.zeros(self._free.shape)
        field[self._free] = residual
        grid = (self._to_grid @ field).T.reshape(-1, PIXELS, PIXELS)
        size = float(np.sqrt(np.mean(grid**2))) + 1e-300
        return np.concatenate(
            [grid / size, np.multiply.outer(features, np.ones((PIXELS, PIXELS)))]
        ), size

    def _random_residual(self) -> NDArray[Any]:
        length = np.exp(self._random.uniform(*np.log(LENGTHS)))
        noise = self._random.standard_normal(
            (self._free.shape[1], 64, 64)
        )  # periodic, on twice the domain
        smooth = np.fft.ifft2(
            ndimage.fourier_gaussian(np.fft.fft2(noise), (0, *[32 * length / np.sqrt(2)] * 2))
        ).real
        return np.column_stack(
            [ndimage.map_coordinates(part, 32 * self._places.T, order=1) for part in smooth]
        )[self._free]

    def fit(
        self, systems: Sequence[tuple[Any, Sequence[float]]], samples: int, steps: int
    ) -> list[float]:
        """Train on Gaussian random fields, solved with each (matrix, features). Return the loss of each step."""
        images, targets = [], np.zeros((samples, *self._free.shape), np.float32)
        solvers = [(factorise(matrix), features) for matrix, features in systems]
        for sample in range(samples):
            (solve, features), residual = solvers[sample % len(solvers)], self._random_residual()
            image, size = self._image(residual, features)
            images.append(image)
            targets[sample, self._free] = solve(residual) / size
        self._gain.fill_(float(targets.std()))
        inputs = torch.tensor(np.array(images), dtype=torch.float32)
        outputs = torch.tensor(targets) / self._gain
        free = torch.tensor(self._free)
        optimiser = torch.optim.Adam(self._net.parameters(), fused=True)
        schedule, losses = (
            torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps),
            [],
        )
        for _ in range(steps):
            batch, at = (
                torch.tensor(self._random.integers(0, n, k))
                for n, k in ((samples, BATCH), (len(free), TRUNK_POINTS))
            )
            wanted = outputs[batch][:, at]
            misses = (
                self._net(inputs[batch], self._net.trunk(self._centred[at])) * free[at] - wanted
            )
            loss = (misses.square().sum((1, 2)) / wanted.square().sum((1, 2))).sqrt().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        self._basis.copy_(self._net.trunk(self._centred).detach())
        return losses

    @torch.no_grad()
    def correction(self, residual: NDArray[Any], features: Sequence[float]) -> NDArray[Any]:
        """The network's estimate of the error that leaves this residual."""
        image, size = self._image(residual, features)
        estimate = self._net(torch.tensor(image[None], dtype=torch.float32), self._basis)[0].numpy()
        return np.asarray(estimate[self._free], dtype=np.float64) * (size * self._gain.item())

    def solve(
        self,
        matrix: Any,
        b: NDArray[Any],
        features: Sequence[float],
        period: int,
        max_iterations: int,
        tolerance: float,
        start_with_network: bool = False,
    ) -> HintsResult:
        """Every `period`-th step is the network's, and with `first` the very first is too."""
        u, steps, size = np.zeros_like(b), jacobi_steps(matrix), np.linalg.norm(b)
        r, residuals = b, [1.0]
        for step in range(1, max_iterations + 1):
            u += (
                self.correction(r, features)
                if step % period == 0 or (start_with_network and step == 1)
                else steps * r
            )
            r = b - matrix @ u
            residuals.append(float(np.linalg.norm(r) / size))
            if not tolerance < residuals[-1] < 1e12:
                break
        return HintsResult(u, residuals)


def jacobi_steps(matrix: Any) -> NDArray[Any]:
    """ω over the diagonal, with ω lowered where Gershgorin's bound would not promise convergence."""
    diagonal = matrix.diagonal()
    return np.asarray(min(DAMPING, 2 / (abs(matrix).sum(axis=1) / diagonal).max()) / diagonal)
