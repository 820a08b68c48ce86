"""What a job needs and may use: groups of ranks, memory, threads and the price of each operation."""
