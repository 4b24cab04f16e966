"""The files of brain volumes and cortical surfaces."""
