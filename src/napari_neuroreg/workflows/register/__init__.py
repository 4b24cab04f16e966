"""From two inputs to a registration. `pipeline` calls the steps in order."""
