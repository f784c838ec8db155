"""The public model classes: a declaration that can be fitted, and loading by family."""
