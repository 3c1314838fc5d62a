"""The speed table of `make bench`. Each module yields rows, whose two sides it measures itself."""
