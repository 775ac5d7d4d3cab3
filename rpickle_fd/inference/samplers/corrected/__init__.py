"""The default sampler: rPICKLE samples, each followed by Metropolis-adjusted moves. docs/samplers.md has the method."""
