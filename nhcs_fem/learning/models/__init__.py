"""The model types. Each is a small value that follows the protocol in `protocol.py`.

| type | Hodge stars | iteration | trained by |
| --- | --- | --- | --- |
| `FullModel` | a full matrix in each cell | preconditioned | the default recipe |
| `ConditionedModel` | the same, for each shape or image | a direct solve | the default recipe |
| `DiagonalModel` | a weight on each edge | preconditioned | a fit to measurements |
| `PaperModel` | the paper's B and D | fixed steps | the paper's recipe |

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. "The
paper" is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers*.
"""
