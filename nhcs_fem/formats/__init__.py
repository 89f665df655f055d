"""Readers of mesh files, and of other libraries' mesh objects.

Every reader returns a `RawMesh`: the nodes, elements and groups as the file lists them.
`mesh.build.build_mesh` then checks it and turns it into a `Mesh` of simplices. Start with
`read.py`, which chooses the reader, and then read `plain/su2.py`, which is the simplest one.

- Formats that are parsed here: `gmsh/`, `decks/` (Abaqus, Nastran and universal files) and `plain/`
  (Fluent, OBJ, SU2 and TetGen).
- Formats whose arrays another library decodes: `exodus`, `med`, `vtk` and `xdmf`.
- Other libraries' meshes: `meshio_adapter`, which also covers all other formats, `skfem_adapter`,
  and `vtk` for PyVista.
- Tools for parsing text: `text` (included files and line numbers), `fields` and its compiled loops
  in `scanning`, and `numbering` (from a file's node numbers to indices).
- Other shared tools: `element_blocks`, `hdf5` and `regions`.
"""
