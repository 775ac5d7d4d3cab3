"""The computational graph of a model, and its solution with first and second derivatives."""
