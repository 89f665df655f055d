"""Case files and pictures."""
