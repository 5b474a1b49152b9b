"""How a solution moves with the numbers of its problem."""
