"""Meshes and their groups: reading, checking, refining and writing."""
