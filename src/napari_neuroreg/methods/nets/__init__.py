"""What all the networks share: devices, precision, downloads and checkpoints."""
