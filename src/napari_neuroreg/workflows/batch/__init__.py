"""Batches: a table of sites goes in, and a folder of results comes out."""
