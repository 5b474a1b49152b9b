"""A seeded hunt for false verdicts and wrong gradients, on small problems with planted optima."""
