"""Solves with an equation's Jacobian."""
