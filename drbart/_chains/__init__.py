"""Running chains in blocks, on threads or as one batch. Nothing here knows what a step does."""
