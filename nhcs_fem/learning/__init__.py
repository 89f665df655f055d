"""The learned solver: `training` fits a `network` in torch, and `serving` answers queries without it."""
