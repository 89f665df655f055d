"""The tests that tell when a model should not be believed."""
