"""The effects, one to a file. ``effect.py`` has their interface and their order."""
