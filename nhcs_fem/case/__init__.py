"""What the user said, checked and frozen. Nothing here discretises or solves."""
