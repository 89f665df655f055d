"""The fits: of the full stars, of the two phases in torch, and of the read-out."""
