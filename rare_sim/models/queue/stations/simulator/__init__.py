"""The compiled simulator of requests on their routes, plain or under a change of measure."""
