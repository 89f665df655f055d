"""The Neural Hodge Corrective Solver as a torch module. This is the one definition of the method.

Training runs on this package, and the compiled query path is tested against it. The method is from
Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers: A Hybrid Iterative–Neural
Framework*. Its pieces are in these files:

paper.py
    The paper's own configuration: Algorithm 1 (training) and Algorithm 2 (solving).
model.py
    `NHCS`, the default configuration, whose forward pass is a preconditioned Algorithm 2.
operator.py
    The learned operator L(u) = Δu + CNN(Δu), and the load f.
stars.py, parameters.py
    The learned Hodge stars, and the trainable parameters that give them.
coboundaries.py
    The paper's data-driven exterior calculus: d = B δ B⁻¹, and its adjoint.
corrector.py
    Rasterisation, and the CNN.
solve.py
    A sparse direct solve with an adjoint, for autograd.

Examples
--------
>>> import skfem
>>> import nhcs_fem as nhcs
>>> from nhcs_fem import nn
>>> problem = nhcs.Poisson(
...     skfem.MeshTri().refined(3),
...     parameters={"k": {"range": [1, 5]}},
...     domain={"conductivity": "k", "source": 1},
...     boundary={"all": {"value": 0}},
... )
>>> module = nn.NHCS(problem)
>>> module([{"k": 2}, {"k": 3}]).shape
torch.Size([2, 81])
"""

from nhcs_fem.nn.coboundaries import LearnedComplex
from nhcs_fem.nn.model import NHCS
from nhcs_fem.nn.paper import PaperNHCS, train_as_in_paper

__all__ = ["NHCS", "LearnedComplex", "PaperNHCS", "train_as_in_paper"]
