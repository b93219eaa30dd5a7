"""What is minimised: the kinds of problem, their derivatives, feasible sets, scales and noise."""
