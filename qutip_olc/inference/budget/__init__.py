"""The uncertainty budget. Start with `_budget`; `_rows` makes one row of it."""
