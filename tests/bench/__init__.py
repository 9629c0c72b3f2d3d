"""The benchmarks that need real processes; see tests/bench/run."""
