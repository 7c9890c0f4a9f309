"""What the models share: the design's factor, tests, intervals, criteria and tables."""
