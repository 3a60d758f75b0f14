"""Tandem queues, with or without a server that slows down, and open Jackson networks.

After Miretskiy, Scheinhardt and Mandjes, "Efficient simulation of a tandem queue with server
slow-down".
"""
