"""Sparse factors and products in C, for blocks whose columns lie side by side in memory."""
