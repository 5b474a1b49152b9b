"""The iterative methods, all behind the protocol in ``method.py``."""
