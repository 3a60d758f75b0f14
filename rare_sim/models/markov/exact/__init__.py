"""The method `exact`, on the states that the start can reach."""
