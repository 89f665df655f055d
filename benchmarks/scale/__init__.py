"""The untrained solver against its peers, from ten thousand to a million unknowns."""
