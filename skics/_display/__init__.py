"""All that formats or draws. It reads finished tables and descriptions, and computes no result."""
