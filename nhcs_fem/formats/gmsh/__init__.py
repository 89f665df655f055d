"""Gmsh's MSH files, in each version."""
