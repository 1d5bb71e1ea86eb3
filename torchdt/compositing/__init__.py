"""Laying fire and smoke over batches of video, with exact labels."""
