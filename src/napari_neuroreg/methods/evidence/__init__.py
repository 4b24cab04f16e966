"""Whether two inputs show the same cells: the one test against chance, and where a warp holds."""
