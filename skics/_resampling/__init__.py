"""Who is drawn, and running the draws in parallel."""
