"""One equation: its form, conditions and nullspace, and its nonlinear and linear solves."""
