"""Algebraic multigrid by smoothed aggregation, which is the preconditioner of large systems.

Read `hierarchy` first: it builds the levels and runs the cycle. Its steps are in the other modules.

==============  ==========================================================================
`renumbering`   orders the nodes so that neighbours are close in memory
`scaling`       gives each level's matrix a unit block diagonal
`aggregation`   groups the nodes, and makes the tentative prolongation
`transfers`     smooths that prolongation, and moves vectors to and from the scaled matrix
`smoother`      chooses the steps of the Chebyshev smoother
==============  ==========================================================================
"""
