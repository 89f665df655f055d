"""Stars that depend on the query: on its shape, or on a raster of its material."""
