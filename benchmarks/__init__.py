"""Speed and quality beside peers. Run `python -m benchmarks [NAME ...]` from a clone."""
