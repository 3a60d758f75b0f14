"""Properties that are more than one query: nested operators, filters and arithmetic."""
