"""The frames between two stills of a dynamic texture (Xu et al., 2014)."""
