"""The operation that solves an equation for a state, with its nonlinear and linear solvers."""
