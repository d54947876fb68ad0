"""Plain bit-packed arrays, how they are drawn, and how work on them is cut into chunks."""
