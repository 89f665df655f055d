"""Readers of small text formats: Fluent, OBJ, SU2, and TetGen with Triangle.

They are parsed here because other libraries' readers lose their groups. `su2.py` is the simplest.
"""
