"""Classes of requests on routes through stations. A `queue` with classes has one station."""
