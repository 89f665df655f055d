"""One file a law: its keys, its strain, its material and its derived fields, as functions of arrays."""
