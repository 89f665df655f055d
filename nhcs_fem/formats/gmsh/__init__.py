"""The reader of Gmsh's MSH files: versions 2.x, 4.0 and 4.1, as text or binary.

Read `reader.py` first: it describes the format, and walks through a file's sections. `version2.py`
and `version4.py` parse the sections that hold numbers, which `stream.py` supplies from text or
binary alike. `contents.py` turns what was parsed into a `RawMesh`.
"""
