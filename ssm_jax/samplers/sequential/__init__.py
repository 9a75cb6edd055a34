"""SMC samplers, which temper from the prior to the posterior."""
