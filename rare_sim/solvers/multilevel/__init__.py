"""The long-run law of a large chain by multilevel aggregation."""
