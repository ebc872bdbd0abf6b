"""What the benchmark scripts share: problems, sample photographs, timing, tables and plots."""
