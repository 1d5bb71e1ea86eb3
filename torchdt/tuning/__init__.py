"""Finding the controls that make a model look like a clip."""
