"""Methods that copy the exemplar: quilting, video textures and completion."""
