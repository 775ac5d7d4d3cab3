"""The user's model as a differentiable graph."""
