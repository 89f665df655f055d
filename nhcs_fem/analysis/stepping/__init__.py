"""The analyses that take steps, in load or in time. Each is written once, for any operator."""
