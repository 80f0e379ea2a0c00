"""Steady states by Newton's method, on the solver's own right-hand side, and their derivatives."""
