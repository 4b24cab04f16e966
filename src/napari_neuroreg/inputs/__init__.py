"""From a file, layer or array to the plane, volume or cells that are registered."""
