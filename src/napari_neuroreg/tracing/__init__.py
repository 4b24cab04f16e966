"""Tracing the arbors of neurons in an ex-vivo volume. The core does not import this package."""
