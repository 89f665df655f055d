"""Mesh morphing: moving some boundaries of a mesh, and the rest of it after them.

Read `morph.py` first. It turns the moves of some groups into a motion of every vertex and mid-side
node. It uses `spreading`, which extends a displacement harmonically, and `sliding`, which keeps the
vertices of the stretched faces on those faces.
"""
