"""The tables of docs/speed.md. Each part yields rows, and measures both sides of a comparison."""
