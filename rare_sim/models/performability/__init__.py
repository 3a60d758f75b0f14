"""The number of customers that a finite queue with an unreliable server serves in a given time.

After Obal and Sanders, on importance sampling for the tails of performability.
"""
