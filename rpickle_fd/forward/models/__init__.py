"""A model as a chain of steps, and the ways to describe one."""
