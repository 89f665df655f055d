"""The truth, the losses, the recipes, and the fit that joins them."""
