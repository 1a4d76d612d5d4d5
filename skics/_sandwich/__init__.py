"""Influences, leverage, small-sample corrections and degrees of freedom."""
