"""Sparse block matrices, and the solvers of their equations. Nothing here knows a mesh or a law.

Read `solver` first. Its `LinearSolver` chooses a method, runs it and checks the answer.

========================  ====================================================================
`block_matrix`            the sparse matrix type, whose entries are small dense blocks
`batches`                 arrays of several vectors, which share one pass over a matrix
`products`                products and transposes of block matrices
`affine_constraints`      Dirichlet values and multi-point constraints, as u = T v + g
`equations`               a stiffness matrix with its load, and their residual
`stopping_rule`           the test that says when an iterate is accurate enough
`refinement`              the iterative refinement that corrects an iterate until it passes
`cg`, `iterative`         conjugate gradients, and their use around the `multigrid` package
`direct`, `banded`        factorisations, of which the main one is in the `cholesky` package
`costs`                   the model that chooses between multigrid and a factorisation
`recycling`               many slowly changing right-hand sides for one matrix
`eigen`                   the lowest eigenpairs, by LOBPCG
========================  ====================================================================

Degrees of freedom ("dofs") are numbered node by node, so that component c of node n is number
n * dofs_per_node + c. Vectors are the columns of arrays of shape (dofs, batch).

The inner loops are numba kernels, written with the tools of `nhcs_fem.utils.compiled`. A kernel
whose first parameters are `start` and `stop` works on that range of rows, and `run_threaded` shares
the rows among threads. A `StaticSize` is a size that the compiler knows, and `len` gives its value.
A `pointer` is the flat data of an array. It does not keep that array alive, so a kernel must use
an array that it allocates at least as late as it uses the pointer.
"""
