"""CalculiX as a peer: `deck` writes its input, `run` runs it, and `results` reads its output."""
