"""Finding the partners of rows: their candidates, the margins of those, and how many can be trusted."""
