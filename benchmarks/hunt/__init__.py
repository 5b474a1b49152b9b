"""A seeded hunt for false statuses and wrong gradients, on small problems with planted optima."""
