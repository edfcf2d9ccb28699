"""Before the long work: loading the frames, laying out the grid, and the limits."""
