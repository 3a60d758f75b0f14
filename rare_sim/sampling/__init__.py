"""Random streams, the lane driver, long runs, tallies and intervals. Knows no queue."""
