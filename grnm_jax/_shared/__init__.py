"""Global fits: some parameters have one value for all the curves.

The curves' own parameters are fitted as an ordinary batch, with the shared ones fixed. They are
then eliminated from the linearised problem, and the Schur complement gives the shared ones' steps.
"""
