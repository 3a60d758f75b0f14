"""Columns of times, from logs as people save them."""
