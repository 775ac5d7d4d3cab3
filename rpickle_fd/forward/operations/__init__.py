"""The interface of one step of a graph, and the operations that need no solve."""
