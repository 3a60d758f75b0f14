"""The method `guided`: importance sampling with rates that depend on the state."""
