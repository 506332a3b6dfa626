"""Each pass is a function from one form of a program to the next; ``pipeline`` puts them in order."""
