"""The folder of a run: its checkpoints, and the checks that a resumed call has the same inputs."""
