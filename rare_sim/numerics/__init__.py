"""What samplers and solvers both need: arrays, compilation and roots."""
