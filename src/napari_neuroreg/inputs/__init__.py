"""From a file, layer or array to the plane, volume, cells or brain that is registered."""
