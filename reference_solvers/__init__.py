"""The judges and rivals of nhcs_fem. They take arrays, and share no code with it."""
