"""Aligning the frames with each other, by their stars."""
