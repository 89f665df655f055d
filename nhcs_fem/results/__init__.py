"""What becomes of an answer: the solution, its recovered fields, VTK files and pictures."""
