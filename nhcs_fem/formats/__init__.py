"""Readers of meshes, one file or folder a format. Each gives a `mesh.listing.Listing`."""
