"""Users' tables, ids, outcomes and formulas, read into checked arrays."""
