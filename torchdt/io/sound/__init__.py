"""A clip's sound: reading it, extending it to any length, and adding it to a movie."""
