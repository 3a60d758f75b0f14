"""The method `guided`: long waits at several servers, whatever the tail of the service time."""
