"""A queue in discrete time, fed by Brownian or fractional Brownian input.

After Goricheva, Lukashenko, Morozov and Pagano, "Regenerative simulation of the overflow
probability in the finite buffer queue with Brownian input".
"""
