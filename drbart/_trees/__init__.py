"""BART: forests, their evaluation and their updates. DR-BART and SBART-DS both build on it."""
