"""Preparing a real clip: which stretch to use, its borders, its camera and its light."""
