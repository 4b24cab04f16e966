"""Finding a plane in another plane or in a volume, with no hint."""
