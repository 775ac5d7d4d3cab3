"""A posterior on disk. docs/formats.md describes the files."""
