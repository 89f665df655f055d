"""Put a corrector of your own into NHCS, and train it in a plain torch loop.

NHCS is the Neural Hodge Corrective Solver. Its *corrector* is the convolutional network inside its
learned operator. The *Hodge stars* are the mass matrices that carry the geometry and the material,
which training adjusts. A *query* is one set of values for a problem's parameters.
"""

from pathlib import Path

import numpy as np
import torch

import nhcs_fem as nhcs
from nhcs_fem import nn

problem = nhcs.Poisson(
    Path(__file__).parents[1] / "meshes" / "unit_square_grid.msh",
    parameters={"g": {"field": "gaussian", "length": 0.05}},  # The source is a random field.
    domain={"source": "g * sin(pi * x) * sin(pi * y)"},
    boundary={"all": {"value": 0}},
)
queries = problem.sample(48)  # The first 40 are for training.
truth = torch.tensor(np.array([nhcs.solve_reference(problem, query).values for query in queries]))

# A corrector is any module from (batch, channels, *pixels) to that shape.
torch.manual_seed(0)
channels = nn.NHCS(problem).channels
corrector = torch.nn.Sequential(
    torch.nn.Conv2d(channels, 8, kernel_size=5, padding=2),
    torch.nn.GELU(),
    torch.nn.Conv2d(8, channels, kernel_size=1, bias=False),
)
torch.nn.init.zeros_(corrector[-1].weight)  # The untrained module is then linear elements.
module = nn.NHCS(problem, corrector=corrector)


def relative_error(samples: slice) -> torch.Tensor:
    """Solve some queries with the module, and compare with scikit-fem's quadratic elements."""
    return (module(queries[samples]) - truth[samples]).norm() / truth[samples].norm()


held_out = slice(40, 48)
print(f"Error on unseen sources with linear elements: {relative_error(held_out):.3%}")
# With module.parameters() here, the Hodge stars would be trained too.
optimiser = torch.optim.Adam(corrector.parameters(), lr=3e-3)
for _epoch in range(30):
    for first in range(0, 40, 8):
        optimiser.zero_grad()
        relative_error(slice(first, first + 8)).backward()
        optimiser.step()
print(f"Error on unseen sources with the corrector:   {relative_error(held_out):.3%}")
