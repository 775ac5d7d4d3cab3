"""The result of sampling: fields, their statistics, metrics against a truth, and diagnostics."""
