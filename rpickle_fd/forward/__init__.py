"""The user's model as a differentiable graph.

Each folder imports only from those before it: spaces, forms, operations, equations, graph, compiler, programs, models.
"""
