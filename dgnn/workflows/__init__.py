"""Cached, resumable runs and trainings, and the comparison of uncorrected, corrected and reference runs."""
