"""From a case to matrices and vectors: spaces, loads, constraints, assembly and the operator."""
