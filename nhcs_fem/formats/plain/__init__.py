"""Small text formats, which other readers strip of their groups."""
