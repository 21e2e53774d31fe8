"""The centre of an averaged line.

Start with `_line_centres`. `_plan` decides where to look, from a `_survey` of the line and by
following its `_fringes`, and `_estimators` finds the centre. `_comparison`, `_response` and
`_from_fit` tell how shifts change with their inputs.
"""
