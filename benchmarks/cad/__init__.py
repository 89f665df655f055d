"""Real CAD parts, solved by nhcs-fem and by CalculiX on the same meshes."""
