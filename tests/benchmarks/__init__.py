"""Time skics beside its peers: ``python -m tests.benchmarks``."""
