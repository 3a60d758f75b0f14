"""PRISM and JANI files, read into the same rules as a chain that is written in a spec."""
