"""The paper's experiments, with its two rivals."""
