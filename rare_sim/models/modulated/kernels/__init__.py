"""Compiled overflow simulators: one loop over lanes, and three ways to hold the environment."""
