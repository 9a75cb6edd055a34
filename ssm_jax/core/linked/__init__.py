"""Sites that interact or share random effects."""
