"""Recognising inputs and earlier outputs by their content, so that no writer destroys them."""
