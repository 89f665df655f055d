"""Stress recovery: from the discontinuous gradients in the cells to smooth fields at the nodes.

Read `recovery.py` first. It averages linear elements itself. For quadratic ones it uses
`patches.py` inside the body, and `boundary.py` on the boundary and on material interfaces.
`phases.py` finds further interfaces, which an image or a formula makes within a region.
"""
