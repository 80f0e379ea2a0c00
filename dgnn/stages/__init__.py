"""One module per command: config in, artifacts out."""
