"""Finding and measuring stars, and recognising them from frame to frame."""
