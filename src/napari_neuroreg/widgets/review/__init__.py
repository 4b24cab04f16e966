"""The pages that review, judge and export a registration."""
