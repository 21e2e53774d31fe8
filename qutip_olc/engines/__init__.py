"""From a batch of sites to their signals. Each engine is one way to solve them."""
