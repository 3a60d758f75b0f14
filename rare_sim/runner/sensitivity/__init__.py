"""How much each parameter matters: the derivatives of solved and simulated rows, ranked."""
