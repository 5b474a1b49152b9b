"""Minimise loss(A·x) + penalty(x) by Newton's method on a few columns of A at a time."""
