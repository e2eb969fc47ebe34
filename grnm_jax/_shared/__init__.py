"""Global fits: some parameters have one value for all the curves.

Each turn fits every curve's own parameters, as an ordinary batch with the shared ones fixed. The
own are then eliminated from the linearised problem, and the Schur complement gives the next turn.
"""
