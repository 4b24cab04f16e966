name: napari-neuroreg
display_name: NeuroReg
