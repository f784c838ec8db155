"""Running chains in blocks, on threads or devices. Nothing here knows what a step does."""
