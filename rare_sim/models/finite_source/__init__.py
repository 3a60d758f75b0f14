"""One server and a finite set of sources, all in random environments.

After Sztrik and Kim, "Markov-modulated finite-source queueing models in evaluation of computer and
communication systems".
"""
