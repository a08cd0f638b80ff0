"""Long-run means from paths that never end, for any process that has a `Motion`."""
