"""What the user gets back. Start with `_base`; each kind of result has a file of its own."""
