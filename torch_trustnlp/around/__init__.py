"""`TrustRegionNLP.around`: the mini-batch multipliers beside another optimizer, in any loop."""
