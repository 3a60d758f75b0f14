"""Fluid and MMPP queues in a Markov environment, with server breakdowns.

After Kroese and Nicola, "Efficient simulation of overflow probabilities in queues with
breakdowns".
"""
