"""What the training scripts share: simulated scenes and cameras, one task for each network, and the loop."""
