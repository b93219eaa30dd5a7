"""Linear algebra that runs under every compiler: operators, factorisations and subproblems."""
