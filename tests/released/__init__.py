"""Programs written against each release, up to 32510f5. They must keep passing: add to them, change nothing."""
