"""The page that traces arbors."""
