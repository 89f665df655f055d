"""The input decks of other solvers: Abaqus, Nastran and universal files."""
