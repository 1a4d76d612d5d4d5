"""From influences to standard errors, degrees of freedom, intervals, tests and their warnings."""
