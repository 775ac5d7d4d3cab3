"""Linear solves with an equation's Jacobian."""
