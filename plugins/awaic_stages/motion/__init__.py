"""Stacking in the frame of a moving object."""
