"""The keys that a user gave: which they are, and whether a command uses them. Importing it needs no JAX."""
