"""What is written to disk: a run's folder, its checkpoints and its stored posterior. docs/formats.md describes them."""
