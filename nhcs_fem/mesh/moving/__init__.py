"""Moving some boundaries of a mesh, and the rest of it after them."""
