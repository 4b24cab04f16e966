"""The napari plugin. This is the only code that imports napari, magicgui or Qt."""
