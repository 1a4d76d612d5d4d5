"""The design matrix, each model's objective, and the solver."""
