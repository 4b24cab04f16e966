"""From two opened inputs to their matches: one flow for a moving plane, one for a moving stack."""
