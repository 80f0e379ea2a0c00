"""From a config to a case, and from a case to cached, resumable runs and trainings."""
