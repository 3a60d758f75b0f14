"""Numerical tools that know no queue."""
