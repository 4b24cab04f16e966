"""From registered pairs to a study: which cells of many datasets are one neuron."""
