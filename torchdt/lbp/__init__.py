"""Local binary patterns, hard and soft, on images and on three planes of a video."""
