"""The method `exact`, where theory gives a network's answer."""
