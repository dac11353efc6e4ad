"""The sequence file, its steps and the runner."""
