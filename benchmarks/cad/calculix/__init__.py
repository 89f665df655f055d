"""CalculiX, the finite element program with which the CAD parts' solves are compared.

`deck` writes its input file, `run` runs it, and `results` reads its output.
"""
