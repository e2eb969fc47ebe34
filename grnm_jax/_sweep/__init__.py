"""Many runs: chunks, hosts, progress and distinct minima."""
