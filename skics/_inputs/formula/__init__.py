"""From a formula and a data frame to an outcome and a matrix of features.

formulaic parses the formula, supplies the splines and contrasts, and lays out the columns. The
expressions are evaluated here, so that missing values, levels and names follow our rules, and so
that all that is learned from the data is plain values.
"""
