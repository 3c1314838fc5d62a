"""Networks and objectives: what each method learns, and how."""
