"""What the benchmark scripts share: problems, peers, timing, tables and the runner."""
