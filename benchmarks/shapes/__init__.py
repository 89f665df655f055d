"""One model for many shapes."""
