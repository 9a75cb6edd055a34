"""Records of draws, and the files, checkpoints and ArviZ containers that hold them."""
