"""Learn the atoms: make a first guess, choose d, and run EM to convergence."""
