"""The kernels of particle MCMC and SMC^2, with their targets and proposals."""
