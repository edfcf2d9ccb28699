"""Putting the frames on one photometric scale (section 2 of the paper)."""
