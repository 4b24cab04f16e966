"""How far a registration can be trusted."""
