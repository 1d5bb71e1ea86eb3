"""Reference networks that compose torchdt with learned layers. Run them from a clone."""
