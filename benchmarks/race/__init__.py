"""The parts of race_pyfr.py."""
