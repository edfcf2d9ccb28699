"""Measuring PRFs from the frames' own stars."""
