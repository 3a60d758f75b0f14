"""Distributions of times: to draw, to tilt and to transform. Knows no queue."""
