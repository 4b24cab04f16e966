"""Files that are exchanged with other tools: landmarks and displacement fields."""
