"""The schema of the configuration, and from a config to the objects that it describes."""
