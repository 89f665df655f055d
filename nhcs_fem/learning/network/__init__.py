"""The learned operator in torch."""
