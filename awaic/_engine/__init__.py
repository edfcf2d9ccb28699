"""Doing work: executors, jobs, tiles, the workspace, checkpoints and progress."""
