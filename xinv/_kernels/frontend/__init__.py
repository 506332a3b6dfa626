"""The one recording namespace and array: runs a method for one member, and gives its graph."""
