"""Reading and validating specs. The only code that knows YAML."""
