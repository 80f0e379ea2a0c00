"""Error against wall time, benchmarks and verification."""
