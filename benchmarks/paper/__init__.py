"""The paper's experiments, with the two methods that it compares itself with: HINTS and DDEC.

Read `__main__.py` first. `training.py` trains each method, `evaluation.py` measures it on held-out
queries, `figures.py` draws the results, and `published.py` holds the paper's own numbers.

"The paper" is Puthli, Goswami and Chakraborty's on the Neural Hodge Corrective Solver (NHCS). HINTS
is the hybrid iterative solver of Zhang et al., and DDEC is the data-driven exterior calculus of
Trask, Huang and Hu. Both are in reference_solvers/.
"""
