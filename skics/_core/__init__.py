"""The little that every other part shares."""
