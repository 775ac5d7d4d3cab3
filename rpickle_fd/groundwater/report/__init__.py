"""What a modeller takes away from a run: the verdict, the budget, tables, figures and the page."""
