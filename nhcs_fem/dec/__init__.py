"""Discrete exterior calculus (DEC) on a mesh of triangles or tetrahedra.

A k-cochain has one number for each k-simplex: a value at each vertex, a line integral along each
edge, a flux through each triangle. DEC writes a differential operator as a product of two kinds of
matrix. The coboundaries are signed incidence matrices: the discrete grad, curl and div. They hold
only the mesh's topology. The Hodge stars are mass matrices, which give the inner products of
cochains. They hold the mesh's metric and its material.

Read `complex.py` first, for the coboundaries, and then `stars.py`. `energy.py` writes a stiffness
matrix in terms of the two, and `hodge.py` is the public interface.
"""
