"""Many queries on one mesh: running them, tabulating them, and resuming."""
