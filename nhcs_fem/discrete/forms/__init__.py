"""One query's equations as functions of the state and the time, for the analyses that take steps."""
