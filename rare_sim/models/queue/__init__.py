"""Like servers that take customers in order of arrival, with any laws of gaps and service."""
