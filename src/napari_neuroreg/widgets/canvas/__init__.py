"""The plugin's layers on napari's canvas, and the camera that shows them."""
