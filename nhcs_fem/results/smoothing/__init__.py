"""Smooth fields from the cells' gradients: averaged, fitted in patches, and sharpened on the rim."""
