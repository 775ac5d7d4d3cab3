"""Reduces the records of a table to one steady measurement, or one steady pumping rate, for each well."""
