"""Getting frames from an archive. It is outside the pipeline, and returns paths."""
