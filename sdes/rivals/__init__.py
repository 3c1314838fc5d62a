"""Other methods for bridges, to compare with."""
