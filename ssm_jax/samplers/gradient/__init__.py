"""Target densities and the mass matrix for Hamiltonian Monte Carlo (HMC)."""
