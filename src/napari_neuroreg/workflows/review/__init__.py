"""A person's review of a registration: decisions, their history, and what to look at next."""
