"""The order of the work, and the functions that users call."""
