"""Array tools with no knowledge of models. Not public."""
