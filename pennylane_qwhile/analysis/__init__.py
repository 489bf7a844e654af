"""What a gradient is worth, and what it will cost: errors, bounds and budgets of shots."""
