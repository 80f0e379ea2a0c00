"""Running a solver in time: the run loop, its step control, and what it records."""
