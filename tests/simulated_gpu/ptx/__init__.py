"""From the text of PTX to instructions that the interpreter runs."""
