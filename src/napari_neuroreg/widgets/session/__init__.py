"""What the pages of the dock share: its state, its layers and the mouse."""
