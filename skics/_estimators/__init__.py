"""The scikit-learn face of skics."""
