"""One module per suite. Each has `rows(quick)`, which yields `measure.Row`s."""
