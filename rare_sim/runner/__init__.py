"""From a validated spec to rows. Knows no model by name."""
