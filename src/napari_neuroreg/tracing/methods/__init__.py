"""From a volume and a soma to a tree: segmentation, thinning and the assignment of branches."""
