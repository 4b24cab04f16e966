"""The page that registers whole brains."""
