"""Costs as sympy expressions over whole vectors, and their derivatives."""
