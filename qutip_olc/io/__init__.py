"""Users' files: results, tables and set-ups."""
