"""A trained model without torch: its weights, its compiled queries, its guards and its file."""
