"""Finding the partners of rows: candidates, margins, and the rounds of a fit."""
