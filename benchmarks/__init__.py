"""Speed and memory, measured. Run `python -m benchmarks --help` from the repository's root."""
