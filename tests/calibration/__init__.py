"""Simulate the coverage of every interval and test: ``python -m tests.calibration``."""
