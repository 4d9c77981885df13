"""Many runs: every combination of some options, over several seeds, in one page."""
