"""The benchmark on real CAD parts, which nhcs-fem and CalculiX solve on the same meshes.

Start with `parts`, which lists the parts and writes their meshes and case files. `meshing`,
`brackets` and `notched_parts` define the kinds of part. `measure` times our solves, and `calculix`
runs CalculiX. Each module whose name ends in `_table` computes one table of docs/benchmarks.md.
"""
