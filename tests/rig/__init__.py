"""Real processes for the black-box tests, the guests and the benchmarks."""
