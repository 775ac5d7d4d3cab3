"""Linear algebra: sparse factors and block products in C, eigensolvers, and matrices distributed over ranks.

A *block* is a matrix whose columns are vectors to be treated alike. It is stored by rows, which the C kernels
vectorize.
"""
