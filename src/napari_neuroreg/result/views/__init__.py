"""Pictures in which a person can judge a registration."""
