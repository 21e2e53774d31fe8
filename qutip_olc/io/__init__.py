"""Set-up files. `_setup_keys` lists all keys, which are the flags too, and `_setup` reads them."""
