"""Benchmarks and accuracy studies. Run them from the top folder: python -m benchmarks."""
