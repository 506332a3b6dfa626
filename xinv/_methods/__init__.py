"""The mathematics, written once against the array API standard. Nothing here branches on values."""
