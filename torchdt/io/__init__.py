"""Files: video, images and saved models."""
