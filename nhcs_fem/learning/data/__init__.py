"""What a model is trained on: queries, a fine mesh, and the true answers there."""
