"""Simplicial meshes: their geometry, checks, refinement and ready-made shapes. File formats are in `formats`."""
