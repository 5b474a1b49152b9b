"""Newton's method on explicit matrices, for small problems. ``step.py`` describes it."""
