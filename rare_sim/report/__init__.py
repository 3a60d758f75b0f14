"""Results as text and files. Sees only result rows."""
