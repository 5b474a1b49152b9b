"""Newton's method, with matrices or without. ``step.py`` describes it."""
