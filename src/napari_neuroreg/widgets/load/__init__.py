"""The pages that choose the inputs and run a registration."""
