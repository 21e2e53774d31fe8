"""From a batch of sites to their signals."""
