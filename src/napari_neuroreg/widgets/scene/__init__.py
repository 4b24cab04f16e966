"""A registration on the canvas: its planes, matches and warped layers, and the mouse on them."""
